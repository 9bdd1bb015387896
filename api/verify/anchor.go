package verify

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/signed"
	"github.com/receiptlog/receiptlog/api/verify/cosereceipt"
)

// Proved is what an anchor proves: that the statement is the leaf at Index in
// a tree that existed by Time. It does not say that the statement is unrevoked.
type Proved struct {
	Statement *signed.Statement
	Index     uint64
	LeafHash  api.Hash
	// SignerKeyHash is the log's word on who signed. If the statement carries
	// its own key, the signature was checked too, and SignatureChecked is set.
	SignerKeyHash    api.Hash
	SignatureChecked bool
	Dated
}

// Anchor checks that an anchor is for this statement, and that its leaf hash,
// inclusion proof, checkpoint, token and receipt are good and belong together.
func (v *Verifier) Anchor(data []byte, anchor api.Anchor) (Proved, error) {
	if anchor.Version > api.AnchorVersion {
		return Proved{}, fmt.Errorf("the anchor has version %d, and this release reads up to %d; upgrade receiptlog", anchor.Version, api.AnchorVersion)
	}
	parse := statement.Parse
	if anchor.Kind == api.KindSCITTDigest {
		parse = statement.ParseLeaf
	}
	s, err := parse(data)
	if err != nil {
		return Proved{}, err
	}
	for s != nil && api.LeafHash(s.Leaf) != anchor.LeafHash {
		s = s.Fallback
	}
	if s == nil {
		return Proved{}, errors.New("the anchor is for another statement, or this one was changed")
	}
	receipt, err := cosereceipt.Parse(anchor.Receipt)
	if err != nil {
		return Proved{}, fmt.Errorf("the anchor's receipt: %w", err)
	}
	proved, err := v.receipt(s, anchor.LeafHash, receipt, cosereceipt.Evidence{Checkpoint: anchor.Checkpoint, Token: anchor.TimestampToken})
	if err != nil {
		return Proved{}, err
	}
	for _, field := range []struct {
		name   string
		proved bool
	}{
		{"index", anchor.Index == proved.Index},
		{"inclusion_proof", slices.Equal(anchor.InclusionProof, receipt.Inclusion.Path)},
		{"previous_entry_hash", anchor.PreviousEntryHash == anchor.InclusionProof.RootBefore(proved.Index, proved.Tree.Size)},
		{"kind", anchor.Kind == s.Kind},
		{"id", anchor.ID == s.ID},
		{"time", anchor.Time.Equal(proved.Time)},
		{"signer_key_hash", anchor.SignerKeyHash == proved.SignerKeyHash},
	} {
		if !field.proved {
			return Proved{}, fmt.Errorf("the anchor's %s is not the one that the rest of it proves", field.name)
		}
	}
	return proved, nil
}

// Attached checks a statement that carries its own proof: an AgentROA statement
// with the log's receipt among its signatures, or a SCITT Transparent Statement.
// Receipts of other logs are passed over.
func (v *Verifier) Attached(data []byte) (Proved, error) {
	s, err := statement.Parse(data)
	if err != nil {
		return Proved{}, err
	}
	failure := fmt.Errorf("the statement carries no receipt of %s; give its anchor too", v.trust.Origin)
	for _, encoded := range s.LogReceipts {
		receipt, err := cosereceipt.Parse(encoded)
		if err != nil || receipt.Claims.Issuer != v.trust.Origin {
			continue
		}
		if receipt.Evidence.Checkpoint == "" {
			failure = errors.New("the attached receipt has no checkpoint and token with it; give the statement's anchor too")
			continue
		}
		leaf := s.Leaf
		// SCITT verifiers expect a receipt of the statement's digest, under the statement's subject.
		if s.Kind == api.KindSCITTStatement && receipt.Claims.Subject != s.ID {
			digest := sha256.Sum256(s.Leaf)
			leaf = digest[:]
		}
		proved, err := v.receipt(s, api.LeafHash(leaf), receipt, receipt.Evidence)
		if err == nil {
			return proved, nil
		}
		failure = err
	}
	return Proved{}, failure
}

// datedLeaf binds a leaf to a dated tree. Size and root come from the checkpoint alone.
func (v *Verifier) datedLeaf(leafHash api.Hash, receipt *cosereceipt.Receipt, evidence cosereceipt.Evidence) (Dated, error) {
	dated, err := v.Stamp(evidence.Checkpoint, evidence.Token)
	if err != nil {
		return Dated{}, err
	}
	key, ok := v.receiptKeys[string(receipt.KeyID)]
	if !ok {
		return Dated{}, fmt.Errorf("the key of the receipt is %w", ErrNotPinned)
	}
	switch root, err := receipt.Verify(key, leafHash); {
	case err != nil:
		return Dated{}, fmt.Errorf("the receipt does not prove this statement: %w", err)
	case root != dated.Tree.Root || receipt.Inclusion.Size != dated.Tree.Size:
		return Dated{}, errors.New("the receipt and the checkpoint are of different trees")
	case receipt.Claims.IssuedAt.Unix() != dated.Time.Unix():
		return Dated{}, errors.New("the time-stamp token is not the one that the receipt was issued with")
	}
	return dated, nil
}

// receipt binds a statement to a dated tree.
func (v *Verifier) receipt(s *signed.Statement, leafHash api.Hash, receipt *cosereceipt.Receipt, evidence cosereceipt.Evidence) (Proved, error) {
	dated, err := v.datedLeaf(leafHash, receipt, evidence)
	if err != nil {
		return Proved{}, err
	}
	claims := receipt.Claims
	if claims.Issuer != v.trust.Origin || claims.Kind != string(s.Kind) {
		return Proved{}, errors.New("the receipt's claims are not those of this log and statement")
	}
	proved := Proved{Statement: s, Index: receipt.Inclusion.Index, LeafHash: leafHash, SignerKeyHash: claims.SignerKeyHash, Dated: dated}
	if len(s.Signatures) > 0 && !s.Signatures[0].Key.IsZero() {
		own := s.Signatures[0]
		if own.Key.Hash() != claims.SignerKeyHash || !own.MadeBy(own.Key) {
			return Proved{}, errors.New("the log anchored a statement that the named signer did not sign")
		}
		proved.SignatureChecked = true
	}
	return proved, nil
}
