package api

// EvidenceFormat names the format and the version of the evidence that this release writes.
const EvidenceFormat = "receiptlog.evidence v1"

// Evidence shows that a log broke its word, to anyone who has its trust file.
// Nothing in it rests on the monitor that wrote it. It holds one of its two cases.
type Evidence struct {
	Format    string     `json:"format"`
	Fork      *Fork      `json:"fork,omitempty"`
	WrongTime *WrongTime `json:"wrong_time,omitempty"`
}

// Fork is two checkpoints that no one history has both of. Two notes of
// different sizes show nothing by themselves, so a proof comes with them.
type Fork struct {
	// Smaller and Larger are signed notes. Their sizes may be equal.
	Smaller string `json:"smaller"`
	Larger  string `json:"larger"`
	// Root is that of the larger tree at the size of the smaller, and Proof
	// the consistency proof from there. The smaller tree has another root.
	Root  Hash  `json:"root"`
	Proof Proof `json:"proof"`
}

// WrongTime is an anchor whose time is not that of the first stamp that covers its leaf.
type WrongTime struct {
	Anchor Anchor `json:"anchor"`
	// Leaves are all those after the anchor's, up to and with that stamp, which
	// shows that it is the first. Each is proved against Checkpoint.
	Leaves     []ProvedLeaf `json:"leaves"`
	Checkpoint string       `json:"checkpoint"`
}

// ProvedLeaf is a leaf with its inclusion proof.
type ProvedLeaf struct {
	Index          uint64 `json:"index"`
	Leaf           []byte `json:"leaf"`
	InclusionProof Proof  `json:"inclusion_proof"`
}
