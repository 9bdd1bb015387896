// Package auditor checks each delegation and action in a log against the
// delegation chain that it cites, and raises a finding for each violation, such
// as a widened scope or a call after a revocation. The rules are in package
// [judge], and docs/audit.md describes them. This package supplies the state
// that they need, and decides when to apply them.
//
// The monitor calls [Auditor.Record] for every leaf, in order. [Collect] answers
// audit queries: it selects a statement's story, which is the chain above that
// statement and the tree below it.
//
// A statement cites its parent by a handle: an id or a digest, depending on its
// format. If the parent is not logged yet, the statement is checked when it
// arrives. So the findings do not depend on the order in which a chain is logged.
//
// The package stores the delegation trees in the monitor's index, with counts for
// each node. The statements themselves are read from the mirror when needed.
package auditor

import (
	"context"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/monitor/findings"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

// Auditor checks statements as they are replayed. All its lasting state is in the
// index, and its fields are only caches. The zero value is ready to use. It is
// not safe for concurrent use.
type Auditor struct {
	// next is the index of the leaf that Record expects.
	next uint64
	// links maps a delegation's index to its parsed chain. leafBytes is the total
	// size of those delegations.
	links     *simplelru.LRU[uint64, *judge.Link]
	leafBytes int
	// revocations maps a statement or key to its revocation, or to nil if it has none.
	revocations map[api.Identity]*judge.Order
}

// A leafUpdate is the work caused by one leaf. That can go beyond the leaf itself:
// a late parent or a stamp makes earlier statements due for another check.
type leafUpdate struct {
	*Auditor
	reader
	// leafIndex is the index of that leaf.
	leafIndex uint64
	// queue holds the indexes of the statements that are still to be checked.
	queue []uint64
}

// Record audits one leaf. It must be called inside the index update that replays
// the leaf, after the revocation tables have been updated for it.
func (a *Auditor) Record(tx *index.Tx, l *ledger.Ledger, o ledger.Outcome) error {
	// After a failed update the ledger replays the same leaves again, and the caches may be ahead of it.
	if o.Index < a.next {
		*a = Auditor{}
	}
	a.next = o.Index + 1
	if o.Verdict != ledger.Admitted {
		return nil
	}
	// A policy can revoke too, by bringing in rules 2.
	mayRevoke := revocation.CanRevoke(o.Statement.Statement) || o.Statement.Kind == api.KindPolicy
	if mayRevoke || a.revocations == nil || len(a.revocations) > maxCachedRevocations {
		a.revocations = map[api.Identity]*judge.Order{}
	}
	// The context is never cancelled, because an update must not stop half way.
	u := &leafUpdate{Auditor: a, reader: reader{ctx: context.Background(), tx: tx, ledger: l}, leafIndex: o.Index}
	switch {
	case o.Statement.Kind == api.KindStamp:
		u.addStamp(o.Stamp)
	case judge.Judges(o.Statement.Kind):
		u.addStatement(o)
	case judge.InSequence(o.Statement.Kind):
		u.addDecision(o)
	}
	for ; len(u.queue) > 0 && u.err == nil; u.queue = u.queue[1:] {
		if statement, row := u.statement(u.queue[0]); statement != nil {
			u.check(statement, row)
		}
	}
	return u.err
}

// addStamp stores a stamp's time, and queues the statements whose check was waiting for it.
func (u *leafUpdate) addStamp(stamp *ledger.Stamp) {
	if stamp.From >= stamp.Head.Size {
		return // Earlier stamps cover every leaf that this one does.
	}
	stampTimes.Put(u.tx, index.NumberKey(stamp.Head.Size), stamp.Time.UnixNano())
	for key, at := range unstamped.Scan(u.tx, nil, index.NumberKey(stamp.From)) {
		needsStamp := key[:8].LastNumber() // The first of the key's two numbers.
		if needsStamp >= stamp.Head.Size {
			break
		}
		unstamped.Delete(u.tx, key)
		u.queue = append(u.queue, at)
	}
}

// addStatement checks a newly logged delegation or action.
func (u *leafUpdate) addStatement(o ledger.Outcome) {
	id := o.Statement.Identity()
	row, statement := node{First: u.firstEncoding(o), Issuers: o.Signer.Issuers}, o.Parsed
	u.linkToPrevious(o, &row)
	// The same signed statement can be logged in several encodings. A second encoding
	// of an action adds nothing. One of a delegation is checked, since it can have
	// another handle, or an unsigned binding that proves the link to its parent.
	if statement.Action != nil && row.First != o.Index {
		return
	}
	row.SameLabel = u.recordUse("label "+string(id.SignerKeyHash[:]), statement.Label(), row.First)
	row.SameCommitment = u.recordUse("commitment ", statement.Commitment(), row.First)
	if claimed, _ := statement.ClaimedApproval(); claimed != 0 {
		row.Approval = u.findApproval(statement, row)
	}
	statement.Place = row.place(o.Index)
	u.check(statement, row)
}

// firstEncoding returns the index of the first leaf that holds an admitted statement.
func (u *leafUpdate) firstEncoding(o ledger.Outcome) uint64 {
	if o.Reencoded {
		// Only a failed read finds none, and that fails the whole update.
		if logged, found := catalog.Find(u.tx, o.Statement.Identity()); found {
			return logged.Encodings[0].Index
		}
	}
	return o.Index
}

// recordUse notes that the statement at index first uses a name that should be
// unique within scope. It returns the index of a different statement that used
// the name earlier, or zero if there is none.
func (u *leafUpdate) recordUse(scope, name string, first uint64) uint64 {
	if name == "" {
		return 0
	}
	key := index.Key{}.Text(scope + name)
	earlier, used := firstUses.Get(u.tx, key)
	if !used {
		firstUses.Put(u.tx, key, first)
	} else if earlier != first {
		return earlier
	}
	return 0
}

// check applies the rules to a statement, stores its node, and raises its findings.
// old is the node as it was before.
//
// A statement can be checked more than once: when its missing parent arrives, when
// a proven copy replaces a delegation above it, and when its time stamp is logged.
func (u *leafUpdate) check(statement *judge.Statement, old node) {
	var parent *judge.Link
	handle, cites := statement.Cites()
	if cites {
		key := handleKey(handle, statement.Action != nil)
		target, found := handles.Get(u.tx, key)
		if !found {
			// The parent is missing or unresolved itself. registerHandles will queue this again.
			unresolved.Put(u.tx, key.Number(statement.Index), statement.Index)
			nodes.Put(u.tx, index.NumberKey(statement.Index), old)
			u.raiseFindings(statement, judge.Unresolved(statement))
			return
		}
		parent = u.link(target.Index)
		if parent == nil {
			return
		}
		statement.Parent = target.Index
	}
	var ruling judge.Ruling
	if statement.Action != nil {
		if old.Parent == 0 { // A permit pays once, when its chain is first complete.
			statement.Overspend = u.charge(statement, parent)
		}
		ruling = judge.Action(u, statement, parent)
	} else {
		link := u.cacheLink(judge.Join(parent, statement))
		ruling = judge.Delegation(u, link)
		u.registerHandles(link)
	}
	if ruling.Unstamped {
		unstamped.Put(u.tx, index.NumberKey(u.leafIndex).Number(statement.Index), statement.Index)
	}
	next := old
	next.Parent, next.OverspentGrant, next.OverspentTotal = statement.Parent, statement.Overspend.Grant, statement.Overspend.Total
	next.OwnRank, next.Weight = classify(statement, ruling)
	putNode(u.tx, statement.Index, old, next)
	u.raiseFindings(statement, ruling)
}

// registerHandles makes a delegation's handles resolve to it, and queues the
// statements that were waiting for them. The first delegation with a handle keeps
// it, unless its link to its parent is unproven and a later one's is proven.
func (u *leafUpdate) registerHandles(link *judge.Link) {
	for _, byActions := range []bool{false, true} {
		if !byActions && link.Depth == judge.MaxDepth {
			continue // No delegation may go deeper, but actions may still cite this one.
		}
		for _, handle := range link.Handles(byActions) {
			key := handleKey(handle, byActions)
			target, found := handles.Get(u.tx, key)
			if found && (target.Proven || !link.Proven) {
				continue
			}
			handles.Put(u.tx, key, handleTarget{Index: link.Index, Proven: link.Proven})
			for row, at := range unresolved.Scan(u.tx, key, nil) {
				unresolved.Delete(u.tx, row)
				u.queue = append(u.queue, at)
			}
			// The statements below the replaced copy must move below this one.
			if found && !byActions {
				u.queueDescendants(target.Index)
			}
		}
	}
}

// queueDescendants queues every statement below a delegation, each parent before its children.
func (u *leafUpdate) queueDescendants(top uint64) {
	for parents := []uint64{top}; len(parents) > 0; parents = parents[1:] {
		for _, child := range children.Scan(u.tx, index.NumberKey(parents[0]), nil) {
			u.queue = append(u.queue, child)
			row, _ := nodes.Get(u.tx, index.NumberKey(child))
			if row.isResolvedDelegation() {
				parents = append(parents, child)
			}
		}
	}
}

// raiseFindings stores a ruling's findings. It skips each code that an earlier
// check of the same statement has raised.
func (u *leafUpdate) raiseFindings(statement *judge.Statement, ruling judge.Ruling) {
	if len(ruling.Findings) == 0 {
		return
	}
	earlier := findings.Of(u.tx, statement.Index)
	for _, failed := range ruling.Findings {
		if slices.ContainsFunc(earlier, func(f api.Finding) bool { return f.Code == failed.Code }) {
			continue
		}
		if ruling.Has(api.MarkMerelyCites) {
			failed.Detail += " Its link to what it cites is not proven, so this says nothing against that."
		}
		findings.Raise(u.tx, api.Finding{Code: failed.Code, Index: statement.Index, ID: statement.ID, Detail: failed.Detail})
	}
	var chain []findings.Source
	for at := statement.Index; at != 0; {
		row, _ := nodes.Get(u.tx, index.NumberKey(at))
		chain, at = append(chain, findings.Source{Index: at, Issuers: row.Issuers}), row.Parent
	}
	findings.SetSources(u.tx, chain)
}
