package api

import (
	"encoding/json"
	"time"
)

// AnchorVersion is the version of the anchors that this release writes.
const AnchorVersion = 1

// Anchor proves that a statement is in the log, and since when.
type Anchor struct {
	Version int `json:"version"`
	// Index is the leaf's place in the log. It alone decides before and after.
	Index uint64 `json:"index"`
	Kind  Kind   `json:"kind"`
	// ID is the format's own id for the statement.
	ID string `json:"id"`
	// Time is that of the first stamp that covers the leaf.
	Time     time.Time `json:"time"`
	LeafHash Hash      `json:"leaf_hash"`
	// SignerKeyHash is absent for the leaves that the log itself writes.
	SignerKeyHash Hash `json:"signer_key_hash,omitzero"`
	// PreviousEntryHash is the tree's root over the Index leaves before this one.
	PreviousEntryHash Hash `json:"previous_entry_hash"`
	// Checkpoint is the signed note of the tree that was stamped.
	Checkpoint     string `json:"checkpoint"`
	InclusionProof Proof  `json:"inclusion_proof"`
	// TimestampToken is an RFC 3161 token over the checkpoint's text, in DER.
	TimestampToken []byte `json:"timestamp_token"`
	// Receipt is a COSE Receipt. It also signs Index, Kind, ID, Time and SignerKeyHash.
	Receipt []byte `json:"receipt"`
}

// Entry is one leaf, as logd serves it.
type Entry struct {
	Index uint64 `json:"index"`
	Kind  Kind   `json:"kind,omitempty"`
	// Statement holds a JSON leaf, and Leaf any other.
	Statement json.RawMessage `json:"statement,omitempty"`
	Leaf      []byte          `json:"leaf,omitempty"`
	// Anchor is absent while no stamp covers the leaf, and for a void leaf.
	// A leaf that repeats an earlier one has the anchor of the first.
	Anchor *Anchor `json:"anchor,omitempty"`
	// Void marks a leaf that has no effect.
	Void bool `json:"void,omitzero"`
}

// Bytes returns the leaf, whichever field holds it.
func (e Entry) Bytes() []byte {
	if len(e.Statement) > 0 {
		return e.Statement
	}
	return e.Leaf
}

// Entries answers a look-up by id.
type Entries struct {
	// Size is how much of the log the answer covers.
	Size    uint64  `json:"size"`
	Entries []Entry `json:"entries"`
	// Next, if set, is the "from" parameter that gets the next page.
	Next uint64 `json:"next,omitzero"`
}

// BatchLine answers one line of a batch, with an anchor or a problem.
type BatchLine struct {
	*Anchor
	*Problem
	// Repeat reports that the statement was in the log already.
	Repeat bool `json:"repeat,omitzero"`
}

// Countersignature is an outside authority's word that a leaf existed by Time.
type Countersignature struct {
	// Index is that of the leaf that it dates.
	Index          uint64    `json:"index"`
	Time           time.Time `json:"time"`
	Checkpoint     string    `json:"checkpoint"`
	InclusionProof Proof     `json:"inclusion_proof"`
	TimestampToken []byte    `json:"timestamp_token"`
}

// ProofAnswer carries an inclusion or a consistency proof.
type ProofAnswer struct {
	Proof Proof `json:"proof"`
}

// HeartbeatAnswer carries a heartbeat. Only Note and Checkpoint are signed.
type HeartbeatAnswer struct {
	Heartbeat
	// Note is the heartbeat's text, signed.
	Note string `json:"note"`
	// Checkpoint is the signed checkpoint of the same tree.
	Checkpoint string `json:"checkpoint"`
}

// Identity names a statement for good, however it is encoded.
type Identity struct {
	SignerKeyHash Hash `json:"signer_key_hash"`
	// Digest is the SHA-256 of the bytes that the signer signed.
	Digest Hash `json:"digest"`
}
