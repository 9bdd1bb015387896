package ledger

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/parallel"
	"github.com/receiptlog/receiptlog/internal/registry"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

const (
	// These bound the memory of a replay, and the work that a crash loses. An update
	// ends with the first entry bundle that takes it past bytesPerUpdate.
	leavesPerUpdate = 1024
	bytesPerUpdate  = 4 << 20
	leavesPerBundle = 256

	progressInterval = 5 * time.Second
)

// Verdict says what became of a leaf.
type Verdict int

// Only an admitted leaf has any effect.
const (
	Admitted Verdict = iota
	// Repeat is a leaf that the log holds earlier too, as when two replicas log it at once.
	Repeat
	// Void is a well-signed leaf that lost a race with a change of state. It is not the log's fault.
	Void
	// Invalid is a leaf that an honest log would never hold.
	Invalid
)

// Outcome is the effect of one leaf.
type Outcome struct {
	Index    uint64
	Leaf     []byte
	LeafHash api.Hash
	Verdict  Verdict
	// Problem says why the leaf is void or invalid.
	Problem error
	// First is the index at which the leaf counts, if it is admitted or a repeat.
	First uint64
	// Rules is the number in force once the leaf has taken effect.
	Rules int
	// Statement is zero if the leaf could not be read or its signatures are bad.
	Statement statement.Verified
	// Parsed is an admitted delegation or action as [judge.Read] gives it. It is set only for [Config.Follow].
	Parsed *judge.Statement

	// The rest is set only for an admitted leaf.
	Signer     registry.SignerInfo
	Stamp      *Stamp
	Revocation *revocation.Revocation
	// Reencoded reports that the statement is logged earlier in another encoding.
	Reencoded bool
	// RevokedKeys are the keys that this leaf revoked.
	RevokedKeys []api.Hash
	// Withheld are the indexes of the leaves that this one withheld.
	Withheld []uint64
	// Carried are the revoked statements that this leaf takes over from the log's predecessor.
	Carried []record.CarriedRevoked
}

// AsLeaf describes an admitted, signed statement to package revocation.
func (o Outcome) AsLeaf() revocation.Leaf {
	return revocation.Leaf{Index: o.Index, Verified: o.Statement, Rules: o.Rules, Revokes: o.Revocation, Carried: o.Carried}
}

// Replay advances the ledger to a size that the tree has reached. It takes one
// caller at a time.
//
// vouched, unless nil, returns the leaves that the caller has itself verified or
// made, which spares checking their signatures again. report, unless nil, gets the
// outcomes once they are recorded. Before a leaf under rules that this release
// does not know, Replay stops with the code [api.CodeUnsupportedRules].
func (l *Ledger) Replay(ctx context.Context, size uint64, verified func(api.Hash) (statement.Verified, bool), report func([]Outcome)) error {
	lastProgress := time.Now()
	if l.failure != nil {
		return l.failure
	}
	for read, err := range l.readAhead(ctx, size, verified) {
		if err != nil {
			return err
		}
		parsed, unknownRules := cutAtUnknownRules(read)
		if len(parsed) > 0 {
			outcomes, err := l.update(ctx, parsed)
			if err != nil {
				return err
			}
			if report != nil {
				report(outcomes)
			}
		}
		if err := cmp.Or(unknownRules, ctx.Err()); err != nil {
			return err
		}
		if time.Since(lastProgress) > progressInterval {
			lastProgress = time.Now()
			l.Logger.Info("replaying the log", "done", l.State().Head.Size, "of", size)
		}
	}
	return nil
}

// readAhead yields the parsed leaves up to size, one update's worth at a time. An
// update takes one core, so the others read the next one's leaves meanwhile.
func (l *Ledger) readAhead(ctx context.Context, size uint64, verified func(api.Hash) (statement.Verified, bool)) iter.Seq2[[]parsedLeaf, error] {
	return func(yield func([]parsedLeaf, error) bool) {
		from := l.State().Head.Size
		if from >= size {
			return
		}
		var next []parsedLeaf
		var err error
		readNext := func() {
			to := min(size, from-from%leavesPerUpdate+leavesPerUpdate)
			next, err = l.read(ctx, from, to, verified)
			from += uint64(len(next))
		}
		for readNext(); err == nil && from < size; {
			ready := next
			var reader sync.WaitGroup
			reader.Go(readNext)
			more := yield(ready, nil)
			if reader.Wait(); !more {
				return
			}
		}
		yield(next, err)
	}
}

// parsedLeaf is a leaf whose costly checks have been tried ahead of its turn.
type parsedLeaf struct {
	Outcome
	verified bool
	// stamp is set if the leaf's token has verified.
	stamp *Stamp
	// dated is the tree's own head at the size that a stamp names.
	dated api.TreeHead
}

// read parses leaves and checks their signatures, on every core. A signature that
// verified stays valid, so it can be checked ahead of time. A failure is checked
// again in its turn, since a leaf in between may register the key.
func (l *Ledger) read(ctx context.Context, from, to uint64, verified func(api.Hash) (statement.Verified, bool)) ([]parsedLeaf, error) {
	leaves, err := l.readSome(ctx, from, to)
	if err != nil {
		return nil, err
	}
	parsed := make([]parsedLeaf, len(leaves))
	var unread []*parsedLeaf
	for i, leaf := range leaves {
		r := &parsed[i]
		r.Index, r.Leaf, r.LeafHash = from+uint64(i), leaf, api.LeafHash(leaf)
		if verified != nil {
			r.Statement, r.verified = verified(r.LeafHash)
		}
		if !r.verified {
			unread = append(unread, r)
		}
	}
	parallel.For(len(unread), func(i int) {
		r := unread[i]
		r.Statement, r.Problem = l.VerifyLeaf(r.Leaf)
		if r.isStamp() {
			r.stamp, _ = l.readStamp(r.Index, r.Leaf, false)
		}
		if l.Follow != nil {
			_ = r.parseForFollow() // A failure comes again in its turn.
		}
	})
	return parsed, nil
}

// readSome returns the first of the leaves in [from, to): all of them, unless they are large.
func (l *Ledger) readSome(ctx context.Context, from, to uint64) (leaves [][]byte, _ error) {
	for size := 0; from < to && size < bytesPerUpdate; {
		end := min(to, from-from%leavesPerBundle+leavesPerBundle)
		bundle, err := l.Tree.Leaves(ctx, from, end)
		if err != nil {
			return nil, err
		}
		for _, leaf := range bundle {
			size += len(leaf)
		}
		leaves, from = append(leaves, bundle...), end
	}
	return leaves, nil
}

// parseForFollow sets [Outcome.Parsed], unless that is done.
func (r *parsedLeaf) parseForFollow() error {
	if wanted := r.Problem == nil && judge.Judges(r.Statement.Kind); !wanted || r.Parsed != nil {
		return nil
	}
	parsed, err := judge.Read(r.Statement, judge.Place{})
	if err == nil {
		r.Parsed = parsed
	}
	return err
}

func (r *parsedLeaf) isStamp() bool { return r.Problem == nil && isStamp(r.Statement.Kind) }

func cutAtUnknownRules(parsed []parsedLeaf) ([]parsedLeaf, error) {
	for i, r := range parsed {
		if api.CodeOf(r.Problem) == api.CodeUnsupportedRules {
			return parsed[:i], fmt.Errorf("the leaf at index %d: %w", r.Index, r.Problem)
		}
	}
	return parsed, nil
}

// update applies the leaves as one change to the index. After an
// error the ledger is where it was, and the update can be tried again.
func (l *Ledger) update(ctx context.Context, parsed []parsedLeaf) (outcomes []Outcome, err error) {
	state := l.State()
	if state.Head, err = l.Tree.HeadAt(ctx, state.Head.Size+uint64(len(parsed))); err != nil {
		return nil, err
	}
	for i := range parsed {
		if r := &parsed[i]; r.isStamp() {
			if r.dated, err = l.datedHead(ctx, r); err != nil {
				return nil, err
			}
		}
	}
	l.updating.Lock()
	defer l.updating.Unlock()
	outcomes = make([]Outcome, len(parsed))
	err = l.Index.Update(func(tx *index.Tx) error {
		applier := &applier{Ledger: l, tx: tx, state: &state}
		for i := range parsed {
			if err := applier.apply(&parsed[i]); err != nil {
				return err
			}
			outcomes[i] = parsed[i].Outcome
		}
		storedStates.Put(tx, nil, storedState{Version: formatVersion, State: state, Time: state.Time.UnixMilli()})
		return nil
	})
	if err != nil {
		// The registry is in memory, and has seen changes that the index has now dropped.
		l.failure = l.Index.View(l.loadRegistry)
		return nil, err
	}
	l.state.Store(&state)
	return outcomes, nil
}
