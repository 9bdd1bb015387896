package auditor

import (
	"context"
	"maps"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/signed"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/monitor/findings"
	"github.com/receiptlog/receiptlog/internal/report"
)

// A part of a report ends at the first of these limits, which bound the time and the memory of one request.
const (
	statementsPerPart = 1000
	leafBytesPerPart  = 4 << 20
	indexesPerPart    = 1 << 17
)

// ReportScope fills in what a query means in this log: all of a scope but its Tree.
func ReportScope(ctx context.Context, l *ledger.Ledger, q report.Query, audience ledger.Audience, size uint64) (report.Scope, error) {
	scope := report.Scope{Query: q, Audience: audience, Size: size}
	if q.Grantor != "" {
		registered, err := l.Keys(q.Grantor)
		if err != nil {
			return scope, err
		}
		var keys []jwk.Key
		for _, key := range registered.Keys {
			keys = append(keys, key.Key)
		}
		if scope.GrantorKeys = q.GrantorKeys(keys); len(scope.GrantorKeys) == 0 {
			return scope, api.Problemf(api.CodeNotFound, "the grantor %.200q is neither a registered kid nor a key's hash; logctl keys list shows those", q.Grantor)
		}
	}
	if q.Grant != 0 {
		entry, err := l.EntryFor(ctx, audience, q.Grant)
		switch {
		case err != nil:
			return scope, err
		case entry.Withheld != nil:
			return scope, entry.Withheld.Refusal(q.Grant)
		case entry.Verdict != ledger.Admitted || entry.Statement.Delegation == nil:
			return scope, api.Problemf(api.CodeNotFound, "entry %d is not a grant; name an envelope, an ARA, or a DRP receipt or sub-receipt", q.Grant)
		case q.Grant >= size:
			return scope, api.Problemf(api.CodeUnavailable, "entry %d has no time stamp yet, and a report needs one; try again", q.Grant)
		}
		scope.GrantDigest = entry.Statement.Digest
	}
	return scope, l.Index.View(func(tx *index.Tx) error {
		for at := range ledger.WithheldLeaves(tx) {
			row, audited := nodes.Get(tx, index.NumberKey(at))
			if audited && at < size && audience.Includes(row.Issuers) {
				scope.Withheld++
				scope.WithheldViolations += uint64(min(len(findings.Of(tx, at)), 1))
			}
		}
		return nil
	})
}

// A partCollector builds one part of a report.
type partCollector struct {
	reader
	report.Part
	list Lister
	// leaves has all that were read, with bytes in all. links has the delegations among
	// them, and nil for one whose chain the report cannot show.
	leaves map[uint64]statement.Verified
	bytes  int
	links  map[uint64]*report.Link
	// trees maps each statement in the part to its position in Trees.
	trees map[uint64]int
}

// A Lister describes every statement at the indexes [from, to), in the log's order.
type Lister func(tx *index.Tx, from, to uint64) []api.Summary

// ReportPart selects the statements of a report from an index on, until the part is full. It
// leaves the proofs and the stamps for the caller to add. It is safe for concurrent use.
func ReportPart(ctx context.Context, l *ledger.Ledger, list Lister, scope report.Scope, from uint64) (report.Part, error) {
	c := &partCollector{
		reader: reader{ctx: ctx, ledger: l}, list: list,
		Part:   report.Part{Scope: scope, From: from, To: min(from+indexesPerPart, scope.Size), Hidden: map[uint64][]api.FindingCode{}},
		leaves: map[uint64]statement.Verified{}, links: map[uint64]*report.Link{}, trees: map[uint64]int{},
	}
	err := l.Index.View(func(tx *index.Tx) error {
		c.tx = tx
		c.scan()
		c.addRevocations()
		c.addEntries()
		return c.err
	})
	return c.Part, err
}

// scan adds what the scope selects, and lowers c.To if the part fills up.
func (c *partCollector) scan() {
	const step = 256
	for from := c.From; from < c.To && c.ok(c.ctx.Err()); from += step {
		for _, s := range c.list(c.tx, from, min(from+step, c.To)) {
			if len(c.trees) >= statementsPerPart || c.bytes >= leafBytesPerPart {
				c.To = s.Index
				return
			}
			if c.mightSelect(s) {
				c.consider(s)
			}
		}
	}
}

// mightSelect spares reading most of the leaves that the scope does not select.
func (c *partCollector) mightSelect(s api.Summary) bool {
	scope := c.Scope
	matches := scope.Covers(s.Time) && (scope.Issuer == "" || slices.Contains(s.Issuers, scope.Issuer))
	if report.IsCall(s.Kind, signed.Facts{Outcome: s.Outcome, Capabilities: s.Capabilities}) {
		return matches && (scope.Agent == "" || s.Agent == "" || s.Agent == scope.Agent)
	}
	return judge.Judges(s.Kind) && (matches || scope.Grant != 0)
}

// consider adds a statement, and the delegations above it, if the scope selects it.
func (c *partCollector) consider(s api.Summary) {
	row, audited := nodes.Get(c.tx, index.NumberKey(s.Index))
	if !audited || !c.Scope.Shows(row.Issuers) {
		return // A later encoding of a call has no node.
	}
	above := c.link(row.Parent)
	isCall := row.Weight.Permits+row.Weight.Denials > 0
	if isCall && !c.Scope.SelectsBelow(above) {
		return
	}
	v := c.read(s.Index)
	if c.err == nil && c.Scope.Selects(v, row.Issuers, s.Logged, above) {
		c.add(s.Index)
	}
}

func (c *partCollector) read(at uint64) statement.Verified {
	v, cached := c.leaves[at]
	if !cached {
		v = c.leaf(at)
		if c.err == nil {
			c.leaves[at], c.bytes = v, c.bytes+len(v.Leaf)
		}
	}
	return v
}

func (c *partCollector) isHidden(at uint64) bool {
	row, _ := nodes.Get(c.tx, index.NumberKey(at))
	_, withheld := ledger.WithholdingOf(c.tx, at)
	return withheld || !c.Scope.Shows(row.Issuers)
}

// link returns the chain that ends at an index. It is nil if there is none, or if some of
// it is hidden from the reader or was logged after what the report covers.
func (c *partCollector) link(at uint64) *report.Link {
	link, cached := c.links[at]
	if cached || at == 0 {
		return link
	}
	if at < c.Scope.Size && !c.isHidden(at) {
		row, _ := nodes.Get(c.tx, index.NumberKey(at))
		if above := c.link(row.Parent); above != nil || row.Parent == 0 {
			link = &report.Link{Above: above, Verified: c.read(at)}
		}
	}
	if c.err != nil {
		return nil
	}
	c.links[at] = link
	return link
}

// add puts a statement into its tree, after the delegations above it, and returns the tree's position.
func (c *partCollector) add(at uint64) int {
	if tree, added := c.trees[at]; added {
		return tree
	}
	row, _ := nodes.Get(c.tx, index.NumberKey(at))
	place := row.place(at)
	place.Below, place.PreviousMissing = api.Tally{}, c.previousMissing(row, c.Scope.Size)
	for _, other := range []*uint64{&place.SameLabel, &place.SameCommitment, &place.Approval} {
		if *other != 0 && c.isHidden(*other) {
			*other = 0
			c.keepFindings(at)
		}
	}
	tree := len(c.Trees)
	if c.link(row.Parent) != nil {
		tree = c.add(row.Parent)
	} else {
		place.Parent = 0
		c.Trees = append(c.Trees, judge.Outline{Size: c.Scope.Size, Subject: at})
		if c.hasHiddenAncestor(row) {
			c.keepFindings(at)
		}
	}
	c.trees[at] = tree
	c.Trees[tree].Places = append(c.Trees[tree].Places, place)
	return tree
}

func (c *partCollector) hasHiddenAncestor(row node) bool {
	for ; row.Parent != 0; row, _ = nodes.Get(c.tx, index.NumberKey(row.Parent)) {
		if c.isHidden(row.Parent) {
			return true
		}
	}
	return false
}

// keepFindings gives the findings against a statement whose verdict rests on a hidden entry,
// so that hiding the entry does not clear it. Their details could quote that entry.
func (c *partCollector) keepFindings(at uint64) {
	codes := []api.FindingCode{}
	for _, f := range findings.Of(c.tx, at) {
		if f.ID == c.read(at).ID { // Findings about the log itself only share the index.
			codes = append(codes, f.Code)
		}
	}
	c.Hidden[at] = codes
}

// addRevocations lists in each tree what had revoked its statements and their keys, within the scope's size.
func (c *partCollector) addRevocations() {
	for i := range c.Trees {
		tree, asked := &c.Trees[i], map[api.Identity]bool{}
		for _, place := range tree.Places {
			v := c.read(place.Index)
			if c.err != nil {
				return
			}
			for _, id := range v.Identities() {
				for _, subject := range []api.Identity{id, {SignerKeyHash: id.SignerKeyHash}} {
					if asked[subject] {
						continue
					}
					asked[subject] = true
					if r, found := c.revocation(subject); found && max(r.Order, r.Since) < c.Scope.Size {
						c.addRevocation(tree, r)
					}
				}
			}
		}
	}
}

// addRevocation leaves out another team's revocation, which has reached the tree by a cascade or a co-signature.
func (c *partCollector) addRevocation(tree *judge.Outline, r judge.Revocation) {
	if ledger.Audience(c.Scope.Audience).MayRead(c.tx, c.read(r.Order)) {
		tree.Revocations = append(tree.Revocations, r)
		return
	}
	for _, place := range tree.Places {
		c.keepFindings(place.Index)
	}
}

// addEntries adds the leaves that the trees name. As a last check, it fails if the reader may not see one.
func (c *partCollector) addEntries() {
	needed := map[uint64]bool{}
	for _, tree := range c.Trees {
		for _, at := range tree.Indexes() {
			needed[at] = true
		}
	}
	for _, at := range slices.Sorted(maps.Keys(needed)) {
		v := c.read(at)
		if c.err != nil {
			return
		}
		c.requireReadable(c.Scope.Audience, at, v)
		c.Entries = append(c.Entries, report.Entry{Index: at, Statement: v.Leaf})
	}
}
