package auditor

import (
	"context"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

// A reader reads rows from the index and leaves from the mirror. Like an
// [index.Tx], it remembers its first error, so callers check err once at the end.
type reader struct {
	ctx    context.Context
	tx     *index.Tx
	ledger *ledger.Ledger
	err    error
}

// ok records err if it is the first, and reports whether there has been no error so far.
func (r *reader) ok(err error) bool {
	if r.err == nil {
		r.err = err
	}
	return r.err == nil
}

// leaf reads the leaf at an index, and verifies its signatures.
func (r *reader) leaf(at uint64) (verified statement.Verified) {
	if !r.ok(r.ctx.Err()) {
		return verified
	}
	leaves, err := r.ledger.Tree.Leaves(r.ctx, at, at+1)
	if r.ok(err) {
		verified, err = r.ledger.VerifyLeaf(leaves[0])
		r.ok(err)
	}
	return verified
}

// statement returns the delegation or action at an index, and its node. The
// statement is nil if a read fails.
func (r *reader) statement(at uint64) (*judge.Statement, node) {
	row, _ := nodes.Get(r.tx, index.NumberKey(at))
	leaf := r.leaf(at)
	if r.err != nil {
		return nil, row
	}
	parsed, err := judge.Read(leaf, row.place(at))
	if !r.ok(err) {
		return nil, row
	}
	return parsed, row
}

// TimeOf implements [judge.Log]. It returns the time of the first stamp that covers
// a leaf, or zero. It reads this package's own table, because the ledger does not
// see the stamps of an update that is still in progress.
func (r *reader) TimeOf(at uint64) time.Time {
	for _, nanoseconds := range stampTimes.Scan(r.tx, nil, index.NumberKey(at+1)) {
		return time.Unix(0, nanoseconds).UTC()
	}
	return time.Time{}
}

// revocation looks up what revoked a statement or, if Digest is zero, a key.
func (r *reader) revocation(subject api.Identity) (judge.Revocation, bool) {
	status, revoked := revocation.StatusOf(r.tx, subject)
	if subject.Digest.IsZero() {
		status.Cause, revoked = revocation.KeyCause(r.tx, subject.SignerKeyHash)
	}
	found := judge.Revocation{Identity: subject, Order: status.By, Inherited: status.Inherited, Implied: status.Implied}
	if status.Index != status.By {
		found.Since = status.Index
	}
	if revoked {
		found.CarriedTime = ledger.CarriedTime(r.tx, status.By)
	}
	return found, revoked
}
