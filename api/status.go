package api

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"
)

// StatusState says whether a statement or a key still stands.
type StatusState string

// The states, of which the first that applies is given. Only StatusActive lets a call go ahead.
const (
	StatusRevoked    StatusState = "revoked"
	StatusKeyRevoked StatusState = "key_revoked"
	// StatusAncestorRevoked means that an ancestor, or its signer's key, is
	// revoked, and that no cascade has reached the statement.
	StatusAncestorRevoked StatusState = "ancestor_revoked"
	// StatusNotLogged is not active: a revocation may be waiting for the statement.
	StatusNotLogged       StatusState = "not_logged"
	StatusAncestorUnknown StatusState = "ancestor_unknown"
	StatusActive          StatusState = "active"
)

// Revoked reports whether the state is one of the three that hold for ever.
func (s StatusState) Revoked() bool {
	return s == StatusRevoked || s == StatusKeyRevoked || s == StatusAncestorRevoked
}

// Status is a monitor's signed word on one statement or key, with proofs against a revocation head.
type Status struct {
	State StatusState `json:"state"`
	// Chain holds the subject and then its logged ancestors, nearest first.
	Chain []StatusLink `json:"chain"`
	// Omitted counts the ancestors of a very long chain that the monitor
	// checked and did not list. The nearest revoked one is always listed.
	Omitted uint64 `json:"omitted,omitzero"`
	// Cause comes with a revoked state.
	Cause *StatusCause `json:"cause,omitempty"`
	// Note is [Status.Text], signed by the monitor. It is what keeps a proxy
	// from cutting a revoked ancestor off the chain.
	Note string `json:"note"`
}

// StatusLink is a statement with its signer's key, or a key alone.
type StatusLink struct {
	SignerKeyHash Hash `json:"signer_key_hash"`
	Digest        Hash `json:"digest,omitzero"`
	// Index is that of the statement's first leaf, if it is logged.
	Index     uint64           `json:"index,omitzero"`
	Statement *RevocationProof `json:"statement_proof,omitempty"`
	Key       RevocationProof  `json:"key_proof"`
}

// Subject returns what the link is about. For a key, Digest is zero.
func (l StatusLink) Subject() Identity {
	return Identity{SignerKeyHash: l.SignerKeyHash, Digest: l.Digest}
}

// StatusCause describes the logged revocation behind a revoked state.
type StatusCause struct {
	Index         uint64 `json:"index"`
	SignerKeyHash Hash   `json:"signer_key_hash"`
	// Time is zero while no stamp covers the revocation.
	Time   time.Time `json:"time,omitzero"`
	Reason string    `json:"reason"`
	// Cascaded reports that the revocation named an ancestor of what it reached.
	Cascaded bool `json:"cascaded,omitzero"`
}

// StatusAnswer is a status with the head that its proofs lead to.
type StatusAnswer struct {
	Status
	Head SignedRevocationHead `json:"head"`
}

// Revocation returns the first entry of the revoked set that the chain's
// proofs show, and the state that follows from it. If they show none, it is nil.
func (s Status) Revocation() (*RevokedEntry, StatusState) {
	for i, link := range s.Chain {
		entry, state := link.Key.Entry, StatusKeyRevoked
		if link.Statement != nil && link.Statement.Entry != nil {
			entry, state = link.Statement.Entry, StatusRevoked
		}
		if i > 0 {
			state = StatusAncestorRevoked
		}
		if entry != nil {
			return entry, state
		}
	}
	return nil, ""
}

// Text returns the lines that the monitor signs: all of the status but its proofs, and then the head.
func (s Status) Text(head RevocationHead) string {
	var text strings.Builder
	fmt.Fprintf(&text, "receiptlog.status v1\nstate %s\nomitted %d\n", s.State, s.Omitted)
	for _, link := range s.Chain {
		fmt.Fprintf(&text, "link %s %s %d\n", link.SignerKeyHash, link.Digest, link.Index)
	}
	if c := s.Cause; c != nil {
		var millis int64
		if !c.Time.IsZero() {
			millis = c.Time.UnixMilli()
		}
		fmt.Fprintf(&text, "cause %d %s %d %s %t\n", c.Index, c.SignerKeyHash, millis, Hash(sha256.Sum256([]byte(c.Reason))), c.Cascaded)
	}
	return text.String() + head.Text()
}
