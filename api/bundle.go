package api

// BundleFormat is the format of the evidence bundles that this release writes.
const BundleFormat = "receiptlog.bundle v1"

// Bundle holds all that a [Story] rests on, so that it can be told again
// from a trust file alone. It holds no verdict: its verifier works that out.
type Bundle struct {
	Format string `json:"format"`
	// Contents is a note that the monitor signed. It lists the entries, and says how they are related.
	Contents string `json:"contents"`
	// Entries are the statements that Contents lists, in the order of the log.
	Entries []BundleEntry `json:"entries"`
	// Changes are the log's policies and key registrations, from leaf 0 on.
	Changes []PolicyChange `json:"changes,omitempty"`
	// Statuses has a proof against Head for each statement in the story, and for its signer's key.
	Head     SignedRevocationHead `json:"head"`
	Statuses []BundleStatus       `json:"statuses"`
}

// BundleEntry is a statement, its anchor, and what others have added to that.
type BundleEntry struct {
	Entry
	Countersignature *Countersignature `json:"countersignature,omitempty"`
	// WitnessedProof is a C2SP tlog-proof under a checkpoint that witnesses cosigned.
	WitnessedProof string `json:"witnessed_proof,omitempty"`
}

// BundleStatus shows whether a statement is revoked or, if Digest is zero, a key.
type BundleStatus struct {
	Identity
	Proof RevocationProof `json:"proof"`
}
