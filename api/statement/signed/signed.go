// Package signed describes a statement in terms that every format shares.
// Package statement makes these descriptions.
package signed

import (
	"crypto/x509"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
)

// Statement is a well-formed statement. Its signatures have not been checked,
// and nothing in it is a fact until they are.
type Statement struct {
	Kind api.Kind
	// Dialect names the shape that was recognised, such as "drp-js".
	Dialect string
	// Leaf is what the log stores.
	Leaf []byte
	// Digest is the SHA-256 of the bytes that the signer signed.
	Digest api.Hash
	// ID is the format's own id. Aliases are other ids of the same statement.
	ID      string
	Aliases []string
	// Time is when the signer says it made the statement, or zero.
	Time time.Time
	// Signatures starts with the signer's. Leaves that the log writes have none.
	Signatures []Signature
	Facts      Facts

	// Delegation is set if other statements can derive authority from this one.
	Delegation *Delegation
	// Grant, if set, is a name by which any key of the same issuer can revoke this statement.
	Grant string
	// Revocation is set if this statement revokes something.
	Revocation *Revocation
	// PlaintextInstructions reports operator instructions that the log would publish.
	PlaintextInstructions bool
	// Sensitive names other signed members that often hold secrets, and that
	// the log would publish, such as MAP's "defer_payload.resume_token".
	Sensitive []string

	// LogReceipts are the COSE receipts that came with the statement. They are not in Leaf.
	LogReceipts [][]byte
	// Fallback is a second reading, for a dialect that signers serialise in
	// two ways. It counts if its signatures verify and these do not.
	Fallback *Statement
}

// IDs returns ID and its aliases.
func (s *Statement) IDs() []string { return append([]string{s.ID}, s.Aliases...) }

// Signature is one signature, and how to find the key behind it.
type Signature struct {
	// KeyID names a registered key.
	KeyID string
	// Key is set instead when the statement carries its key. That key is the
	// signer's identity, unless Chain is set too.
	Key jwk.Key
	// Chain certifies Key, and must lead to a registered root. The signer's certificate is first.
	Chain []*x509.Certificate
	// Ignored, if set, tells the user why a key in the statement does not count.
	Ignored string

	Algorithm jwk.Algorithm
	Message   []byte
	Value     []byte
}

// MadeBy reports whether key made the signature.
func (s Signature) MadeBy(key jwk.Key) bool { return key.Verify(s.Algorithm, s.Message, s.Value) }

// Facts are the signed values that people search by. Any may be empty.
type Facts struct {
	// Agent is the one that acts, or that is delegated to.
	Agent   string
	Session string
	// Capabilities are those used or granted: tools, or "operation:resource".
	Capabilities []string
	// Outcome is the decision, as the format spells it, and Reason its cause.
	Outcome string
	Reason  string
}

// Delegation places a statement in a tree of delegations.
type Delegation struct {
	// Handles are the names that children and revocations cite it by. Each
	// is derived from its content, so no other statement can have it.
	Handles []string
	// Parent is the handle that it cites, or "" for a root.
	Parent string
	// Revokers are further keys that its signer allows to revoke it.
	Revokers []api.Hash
	// AlwaysCascades reports that revoking it always revokes its descendants.
	AlwaysCascades bool
}

// Revocation says what a statement revokes. Exactly one way of naming it is used.
type Revocation struct {
	// KeyHash alone names a key. With Digest or ID it names what that key signed.
	KeyHash api.Hash
	Digest  api.Hash
	ID      string
	// Handle names a delegation.
	Handle string
	// Grant names the statements of the revoker's issuer that have this Grant.
	Grant string

	Reason  string
	Cascade bool
}

// OfKey reports whether the target is a key rather than a statement.
func (r *Revocation) OfKey() bool { return !r.KeyHash.IsZero() && r.Digest.IsZero() && r.ID == "" }
