package ledger

import (
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/internal/index"
)

// By the index of a revocation that came from the log's predecessor: its time there, in milliseconds.
var carriedTimes = index.NewTable[int64](index.CarriedTimes)

// CarriedTime returns the time at which the log's predecessor logged the revocation
// that is now at an index. It is zero for the log's own.
func CarriedTime(tx *index.Tx, at uint64) time.Time {
	if milliseconds, found := carriedTimes.Get(tx, index.NumberKey(at)); found {
		return time.UnixMilli(milliseconds).UTC()
	}
	return time.Time{}
}

// checkCarryover judges a carryover record that would follow size leaves.
func (l *Ledger) checkCarryover(tx *index.Tx, s statement.Verified, size uint64) error {
	c, err := record.ParseCarryover(s.Leaf)
	if err != nil {
		return err
	}
	if !l.Current().Inheriting {
		return api.Problemf(api.CodeInvalidStatement, "only logd successor writes a carryover record, while it creates a log")
	}
	if err := l.registry.CheckAdmin(s.Identity().SignerKeyHash, c.Origin); err != nil {
		return err
	}
	for _, carried := range c.Times {
		if carried.Index >= size {
			return api.Problemf(api.CodeInvalidStatement, "the record dates entry %d, which does not come before it", carried.Index)
		}
	}
	for _, revoked := range c.Revoked {
		refusal := api.Problemf(api.CodeInvalidStatement, "entry %d is not an earlier revocation of a statement", revoked.By)
		if revoked.By >= size || refusals.Has(tx, index.NumberKey(revoked.By)) {
			return refusal
		}
		if by, err := l.parseLeafAt(revoked.By); err != nil {
			return err
		} else if by == nil || by.Revocation == nil || by.Revocation.OfKey() {
			return refusal
		}
	}
	return nil
}

func (s *applier) applyCarryover(o *Outcome) error {
	c, err := record.ParseCarryover(o.Leaf)
	for _, carried := range c.Times {
		carriedTimes.Put(s.tx, index.NumberKey(carried.Index), carried.LoggedAt.UnixMilli())
	}
	o.Carried = c.Revoked
	return err
}
