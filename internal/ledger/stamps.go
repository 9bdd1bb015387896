package ledger

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/verify/rfc3161"
	"github.com/receiptlog/receiptlog/internal/index"
)

const recentStamps = 16

// By the size of the tree that it dates: the index of each leaf that dated more than any before it.
var (
	stamps            = index.NewTable[uint64](index.Stamps)
	countersignatures = index.NewTable[uint64](index.Countersignatures)
)

// Stamp is a logged stamp or countersignature.
type Stamp struct {
	record.Stamp
	Index uint64
	Time  time.Time
	// From is the first index to which it gives a time. If that is not below
	// Head.Size, earlier stamps had dated all that it covers. Only an [Outcome] has it.
	From uint64
	// Authority is set in an [Outcome], unless the caller had verified the leaf itself.
	Authority rfc3161.Token
}

// readStamp parses a stamp and, unless it is trusted, verifies its token.
func (l *Ledger) readStamp(at uint64, leaf []byte, trusted bool) (_ *Stamp, err error) {
	stamp := &Stamp{Index: at}
	if stamp.Stamp, err = record.ParseStamp(leaf); err != nil {
		return nil, err
	}
	if trusted {
		stamp.Time, err = rfc3161.Time(stamp.Token)
		return stamp, err
	}
	roots := l.Current().AllRoots
	if roots == nil {
		return nil, rfc3161.ErrUnknownAuthority
	}
	if stamp.Authority, err = roots.Verify(stamp.Token, []byte(stamp.Head.Text())); err != nil {
		return nil, err
	}
	stamp.Time = stamp.Authority.Time
	return stamp, nil
}

// datedHead returns the head that a stamp ought to name, or zero if there is none.
func (l *Ledger) datedHead(ctx context.Context, r *parsedLeaf) (api.TreeHead, error) {
	if stamp, err := record.ParseStamp(r.Leaf); err == nil && stamp.Head.Size <= r.Index {
		return l.Tree.HeadAt(ctx, stamp.Head.Size)
	}
	return api.TreeHead{}, nil
}

func (s *applier) applyStamp(r *parsedLeaf) {
	stamp := r.stamp
	if stamp == nil {
		var err error
		if stamp, err = s.readStamp(r.Index, r.Leaf, r.verified); err != nil {
			r.Verdict, r.Problem = Invalid, api.Problemf(api.CodeBadSignature, "the stamp does not verify: %v", err)
			return
		}
	}
	if stamp.Head != r.dated {
		r.Verdict, r.Problem = Invalid, api.Problemf(api.CodeInvalidStatement, "the stamp dates a tree of size %d that is not this log's before it", stamp.Head.Size)
		return
	}
	// Only a log that has dropped a root pays for this second check.
	if current := s.Current(); current.DroppedRoots {
		if _, err := current.Roots.Verify(stamp.Token, []byte(stamp.Head.Text())); err != nil {
			r.Verdict, r.Problem = Void, api.Problemf(api.CodeUnknownKey, "the stamp's authority is no longer in the policy: %v", err)
			return
		}
	}
	s.record(stamp)
	r.Stamp = stamp
}

func (s *applier) record(stamp *Stamp) {
	table, covered := stamps, &s.state.Stamped
	if stamp.Kind == api.KindCountersignature {
		table, covered = countersignatures, &s.state.Countersigned
	}
	stamp.From = *covered
	if stamp.Head.Size <= *covered {
		return
	}
	*covered = stamp.Head.Size
	table.Put(s.tx, index.NumberKey(stamp.Head.Size), stamp.Index)
	if stamp.Kind == api.KindStamp {
		// The index keeps milliseconds, and a restart must not change the state.
		if at := stamp.Time.Truncate(time.Millisecond); at.After(s.state.Time) {
			s.state.Time = at
		}
		older := s.state.recent[max(0, len(s.state.recent)-recentStamps+1):]
		s.state.recent = append(slices.Clip(older), *stamp)
	}
}

// StampOf returns the first stamp that covers an index, which gives that leaf its time.
func (l *Ledger) StampOf(ctx context.Context, at uint64) (Stamp, bool, error) {
	state := l.state.Load()
	if at >= state.Stamped {
		return Stamp{}, false, nil
	}
	for _, stamp := range slices.Backward(state.recent) {
		if stamp.From <= at {
			return stamp, true, nil
		}
	}
	return l.firstCovering(ctx, stamps, at)
}

// CountersignatureOf returns the first countersignature that covers an index.
func (l *Ledger) CountersignatureOf(ctx context.Context, at uint64) (Stamp, bool, error) {
	return l.firstCovering(ctx, countersignatures, at)
}

func (l *Ledger) firstCovering(ctx context.Context, table index.Table[uint64], at uint64) (_ Stamp, found bool, err error) {
	var size, leafIndex uint64
	err = l.Index.View(func(tx *index.Tx) error {
		for key, value := range table.Scan(tx, nil, index.NumberKey(at+1)) {
			size, leafIndex, found = key.LastNumber(), value, true
			break
		}
		return nil
	})
	if err != nil || !found {
		return Stamp{}, false, err
	}
	leaves, err := l.Tree.Leaves(ctx, leafIndex, leafIndex+1)
	if err != nil {
		return Stamp{}, false, err
	}
	stamp, err := l.readStamp(leafIndex, leaves[0], true)
	if err != nil || stamp.Head.Size != size {
		return Stamp{}, false, fmt.Errorf("%w: leaf %d is not the stamp that it says", index.ErrDamaged, leafIndex)
	}
	return *stamp, true, nil
}
