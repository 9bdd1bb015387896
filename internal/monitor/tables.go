package monitor

import (
	"bytes"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/monitor/auditor/clocks"
	"github.com/receiptlog/receiptlog/internal/monitor/findings"
	"github.com/receiptlog/receiptlog/internal/monitor/search"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

// tablesVersion is the format version of all the tables that [Monitor.indexLeaf]
// fills, including those of other packages. Increase it when you add or change a
// table, so that existing indexes are rebuilt.
const tablesVersion = 6

// storedVersion has one row: the tablesVersion that the index was built with.
var storedVersion = index.NewTable[int](index.MonitorVersion)

// checkTablesVersion returns [ledger.ErrOtherFormat] if the index was filled under
// another tablesVersion. It marks an empty index with the current one.
func (m *Monitor) checkTablesVersion(tx *index.Tx) error {
	stored, _ := storedVersion.Get(tx, nil)
	if stored != tablesVersion && m.ledger.State().Head.Size > 0 {
		return ledger.ErrOtherFormat
	}
	storedVersion.Put(tx, nil, tablesVersion)
	return nil
}

// indexLeaf updates the monitor's own tables for one leaf. The ledger calls it in
// the same atomic update that records the leaf as replayed, so a crash can neither
// lose nor repeat a delta or a finding.
func (m *Monitor) indexLeaf(tx *index.Tx, o ledger.Outcome) error {
	switch {
	case o.Verdict == ledger.Invalid:
		reportRejected(tx, o, api.FindingInvalidLeaf, "The log should not have admitted this leaf, and it has no effect: ")
	case o.Verdict == ledger.Void:
		reportRejected(tx, o, api.FindingVoidLeaf, "This leaf came after a change that bars it, and it has no effect: ")
	case o.Stamp != nil:
		clocks.Check(tx, o.Stamp, m.ledger.Current().Trust.EmbeddedTSARoots)
	case o.Verdict == ledger.Admitted && len(o.Statement.Keys) > 0:
		recordRevoked(tx, o)
	}
	search.Record(tx, o)
	return m.auditor.Record(tx, m.ledger, o)
}

// reportRejected raises the finding for an invalid or void leaf. Its Detail
// is prefix followed by the ledger's reason.
func reportRejected(tx *index.Tx, o ledger.Outcome, code api.FindingCode, prefix string) {
	if slices.ContainsFunc(findings.Of(tx, o.Index), func(f api.Finding) bool { return f.Code == code }) {
		return // An earlier release has raised it, perhaps in other words.
	}
	finding := api.Finding{Code: code, Index: o.Index, Detail: prefix + o.Problem.Error() + "."}
	if o.Statement.Statement != nil {
		finding.ID = o.Statement.ID
	}
	findings.Raise(tx, finding)
}

// recordRevoked stores the delta of an admitted statement: the keys and statements
// that it adds to the revoked set. The keys are sorted, because all monitors must
// produce identical deltas.
func recordRevoked(tx *index.Tx, o ledger.Outcome) {
	var keys []revocation.Addition
	for _, key := range slices.SortedFunc(slices.Values(o.RevokedKeys), func(a, b api.Hash) int { return bytes.Compare(a[:], b[:]) }) {
		cause, _ := revocation.KeyCause(tx, key)
		keys = append(keys, revocation.Addition{SignerKeyHash: key, By: cause.By})
	}
	added := slices.Insert(revocation.Expand(tx, o.AsLeaf()), 0, keys...)
	revocation.RecordDelta(tx, o.Index, added)
	search.RecordRevoked(tx, o, added)
}

// appendDeltasToFeed gives the feed the stored deltas that it does not have yet.
// The feed lives in memory, so after a start that is all of them.
func (m *Monitor) appendDeltasToFeed() error {
	var deltas []revocation.Delta
	// The feed gets nothing until all is read, since a failed read could cut a delta short.
	err := m.ledger.Index.View(func(tx *index.Tx) error {
		deltas = revocation.Deltas(tx, m.feedFrom)
		return nil
	})
	if err != nil {
		return err
	}
	for _, delta := range deltas {
		if err := m.feed.Append(delta.Index, delta.Revoked); err != nil {
			return err
		}
		m.feedFrom = delta.Index + 1
	}
	return nil
}
