package ledger

import (
	"context"
	"fmt"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

// Entry is a leaf that has been replayed, and what became of it.
type Entry struct {
	Index    uint64
	Leaf     []byte
	LeafHash api.Hash
	// Kind is empty if the leaf is invalid.
	Kind    api.Kind
	Verdict Verdict
	// Reason says why the leaf is void or invalid.
	Reason string
	// First is the index at which the leaf counts, if it is admitted or a repeat.
	First uint64
	// Statement is zero if the leaf is invalid.
	Statement statement.Verified
	// Withheld is set only by [Ledger.EntryFor], which then leaves Leaf and Statement empty.
	Withheld *Withholding
}

// Entry reads a leaf back and verifies it again. To show it to a caller, use [Ledger.EntryFor].
func (l *Ledger) Entry(ctx context.Context, at uint64) (Entry, error) {
	if size := l.State().Head.Size; at >= size {
		return Entry{}, api.Problemf(api.CodeNotFound, "there is no entry %d: the log has %d, counted from 0", at, size)
	}
	leaves, err := l.Tree.Leaves(ctx, at, at+1)
	if err != nil {
		return Entry{}, err
	}
	entry := Entry{Index: at, Leaf: leaves[0], LeafHash: api.LeafHash(leaves[0]), First: at}
	err = l.Index.View(func(tx *index.Tx) error {
		refused, _ := refusals.Get(tx, index.NumberKey(at))
		entry.Verdict, entry.Reason = refused.Verdict, refused.Reason
		return nil
	})
	if err != nil || entry.Verdict == Invalid {
		return entry, err
	}
	if entry.Statement, err = l.VerifyLeaf(entry.Leaf); err != nil {
		return entry, fmt.Errorf("%w: it says that leaf %d verified, and it does not: %s", index.ErrDamaged, at, err.Error())
	}
	entry.Kind = entry.Statement.Kind
	if entry.Verdict == Void || isStamp(entry.Statement.Kind) {
		return entry, nil
	}
	first, logged, err := l.Precheck(entry.Statement, entry.LeafHash)
	if !logged {
		return entry, fmt.Errorf("%w: it has no row for leaf %d (%s)", index.ErrDamaged, at, fmt.Sprint(err))
	}
	entry.First = first
	if first != at {
		entry.Verdict = Repeat
	}
	return entry, err
}

// Named returns up to limit indexes in [from, to) whose leaves have an id, and were admitted for an audience.
func (l *Ledger) Named(audience Audience, id string, from, to uint64, limit int) (indexes []uint64, err error) {
	err = l.Index.View(func(tx *index.Tx) error {
		for at, identity := range catalog.Named(tx, id, from) {
			if at >= to || len(indexes) == limit {
				break
			}
			if logged, _ := catalog.Find(tx, identity); audience.Includes(logged.Issuers) {
				indexes = append(indexes, at)
			}
		}
		return nil
	})
	return indexes, err
}

// DigestPair returns the index of the COSE statement whose leaf has a SHA-256,
// and that of the leaf that holds this digest. Either is zero if there is none.
func (l *Ledger) DigestPair(digest api.Hash) (statementAt, digestAt uint64, err error) {
	err = l.Index.View(func(tx *index.Tx) error {
		if pair, _ := digests.Get(tx, index.Key{}.Hash(digest)); !pair.Void {
			statementAt, digestAt = pair.Statement, pair.Digest
		}
		return nil
	})
	return statementAt, digestAt, err
}

// Keys returns the registrations under a kid, or all of them if kid is empty.
func (l *Ledger) Keys(kid string) (api.Keys, error) {
	l.updating.RLock()
	answer := api.Keys{Size: l.State().Head.Size, Keys: l.registry.List(kid)}
	l.updating.RUnlock()
	return answer, l.Index.View(func(tx *index.Tx) error {
		for i := range answer.Keys {
			key := &answer.Keys[i]
			if cause, revoked := revocation.KeyCause(tx, key.KeyHash); revoked && cause.Index < answer.Size {
				key.State, key.StateIndex = api.KeyRevoked, cause.By
			}
		}
		return nil
	})
}

// PolicyChain returns the changes from an index on, up to about maxBytes of them.
func (l *Ledger) PolicyChain(from uint64, maxBytes int) (api.PolicyChain, error) {
	l.updating.RLock()
	current, size := l.Current(), l.State().Head.Size
	l.updating.RUnlock()
	chain := api.PolicyChain{Changes: []api.PolicyChange{}, Head: current.Head, Policy: current.Policy}
	err := l.Index.View(func(tx *index.Tx) error {
		for key, leaf := range changes.Scan(tx, nil, index.NumberKey(from)) {
			if key.LastNumber() >= size {
				break
			}
			if maxBytes <= 0 {
				chain.Next = key.LastNumber()
				break
			}
			chain.Changes = append(chain.Changes, api.PolicyChange{Index: key.LastNumber(), Statement: leaf})
			maxBytes -= len(leaf)
		}
		return nil
	})
	return chain, err
}
