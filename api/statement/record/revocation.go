package record

import (
	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// Revocation revokes a statement or a key, for good.
type Revocation struct {
	Target Target `json:"target"`
	Reason string `json:"reason"`
	// Cascade revokes a delegation's descendants too. For AgentROA that always happens.
	Cascade bool `json:"cascade"`
}

// Target is a key, by KeyHash alone, or what a key signed, by SignerKeyHash
// and either Digest or ID. The two hashes have different names so that a
// forgotten digest cannot revoke a whole key.
type Target struct {
	KeyHash       api.Hash `json:"key_hash,omitzero"`
	SignerKeyHash api.Hash `json:"signer_key_hash,omitzero"`
	Digest        api.Hash `json:"digest,omitzero"`
	ID            string   `json:"id,omitempty"`
}

// Sign returns the revocation as a statement, dated now.
func (v Revocation) Sign(key *jwk.PrivateKey) ([]byte, error) {
	return encode(api.KindRevocation, v, key)
}

func readRevocation(r *format.Reader, s *signed.Statement) {
	body := decode[Revocation](r)
	t := body.Target
	s.Facts.Reason = body.Reason
	s.Revocation = &signed.Revocation{Digest: t.Digest, ID: t.ID, Reason: body.Reason, Cascade: body.Cascade}
	switch {
	case !t.KeyHash.IsZero() && t == Target{KeyHash: t.KeyHash}:
		s.Revocation.KeyHash = t.KeyHash
	case t.KeyHash.IsZero() && !t.SignerKeyHash.IsZero() && t.Digest.IsZero() != (t.ID == ""):
		s.Revocation.KeyHash = t.SignerKeyHash
	default:
		r.Need("key_hash alone, or as signer_key_hash with either digest or id", "target")
	}
}
