package ledger

import (
	"context"
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/statement/signed"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
)

var (
	// By the index of a leaf whose content is not served.
	withheldLeaves = index.NewTable[Withholding](index.WithheldLeaves)
	// By the digest of such a leaf's signed bytes.
	withheldDigests = index.NewTable[Withholding](index.WithheldDigests)
)

// Withholding is an admin's logged order not to serve an entry's content. It
// changes what the servers answer, and never what the entry grants or revokes.
type Withholding struct {
	// Index is that of the record.
	Index  uint64
	Reason string
}

// WithholdingOf returns the record that withholds the leaf at an index, if there is one.
func WithholdingOf(tx *index.Tx, at uint64) (Withholding, bool) {
	return withheldLeaves.Get(tx, index.NumberKey(at))
}

// withholdingOfContent finds the record that withholds some leaf with the same signed bytes.
func withholdingOfContent(tx *index.Tx, s statement.Verified) (Withholding, bool) {
	if s.Statement == nil || s.Revocation != nil {
		return Withholding{}, false
	}
	return withheldDigests.Get(tx, index.Key{}.Hash(s.Digest))
}

// Refusal returns the answer to a request that needs the content of the entry at an index.
func (w Withholding) Refusal(at uint64) error {
	return api.Problemf(api.CodeWithheld, "entry %d is withheld by the record at index %d, for the reason %.200q; only its hash and its proof are served", at, w.Index, w.Reason)
}

// checkWithholding judges a withholding record that would follow size leaves.
func (l *Ledger) checkWithholding(tx *index.Tx, s statement.Verified, size uint64) error {
	w, err := record.ParseWithholding(s.Leaf)
	if err != nil {
		return err
	}
	if err := l.registry.CheckAdmin(s.Identity().SignerKeyHash, w.Origin); err != nil {
		return err
	}
	if w.Index >= size {
		return api.Problemf(api.CodeInvalidStatement, "there is no entry %d to withhold: the log has %d, counted from 0", w.Index, size)
	}
	target, err := l.parseLeafAt(w.Index)
	if err != nil {
		return err
	}
	if target != nil && (len(target.Signatures) == 0 || target.Revocation != nil || ChangesAdmission(target) || target.Kind == api.KindCarryover) {
		return api.Problemf(api.CodeInvalidStatement, "entry %d is a %s, which cannot be withheld: verifiers need revocations, keys, policies and the log's own records", w.Index, target.Kind)
	}
	if earlier, found := WithholdingOf(tx, w.Index); found {
		return earlier.Refusal(w.Index)
	}
	return nil
}

// checkNotWithheld keeps a withheld statement from coming back in another encoding.
func checkNotWithheld(tx *index.Tx, s statement.Verified) error {
	if by, found := withholdingOfContent(tx, s); found {
		return api.Problemf(api.CodeWithheld, "this statement is withheld by the record at index %d, so the log takes no other encoding of it; sign a new one without the withheld data", by.Index)
	}
	return nil
}

// parseLeafAt returns nil for a leaf that is no statement. An error is a failure of storage.
func (l *Ledger) parseLeafAt(at uint64) (*signed.Statement, error) {
	// An update must not stop half way, so this cannot be cancelled.
	leaves, err := l.Tree.Leaves(context.Background(), at, at+1)
	if err != nil {
		return nil, fmt.Errorf("read leaf %d: %s", at, err.Error()) // Wrapping could pass it off as a refusal.
	}
	parsed, _ := statement.ParseLeaf(leaves[0])
	return parsed, nil
}

// applyWithholding withholds the record's target, and every admitted leaf with the same signed bytes.
func (s *applier) applyWithholding(o *Outcome) error {
	w, err := record.ParseWithholding(o.Leaf)
	if err != nil {
		return err
	}
	target, err := s.parseLeafAt(w.Index)
	if err != nil {
		return err
	}
	by := Withholding{Index: o.Index, Reason: w.Reason}
	o.Withheld = []uint64{w.Index}
	if target != nil {
		withheldDigests.Put(s.tx, index.Key{}.Hash(target.Digest), by)
		for _, id := range target.IDs() {
			for at, named := range catalog.Named(s.tx, id, 0) {
				if named.Digest == target.Digest && !slices.Contains(o.Withheld, at) {
					o.Withheld = append(o.Withheld, at)
				}
			}
		}
	}
	for _, at := range o.Withheld {
		withheldLeaves.Put(s.tx, index.NumberKey(at), by)
	}
	s.state.HasWithheld = true
	s.state.AdmissionVersion++
	return nil
}
