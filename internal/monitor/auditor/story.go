package auditor

import (
	"context"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

const (
	// maxDescendants limits the statements below its subject that a story includes.
	// Half of it must exceed [judge.MaxDepth], to reach a violation at any depth.
	maxDescendants = 200
	// maxIDMatches limits the leaves that are examined in a look-up by id.
	maxIDMatches = 20
	// maxHidden limits the descendants that are passed over because the caller may not read them.
	maxHidden = 10_000
)

// Query names the statement to audit, the story's subject: by ID or, if that is empty, by Index.
type Query struct {
	ID    string
	Index uint64
	// Audience is who the story is for.
	Audience ledger.Audience
}

// StoryInput is the data from which a story, or an evidence bundle, is built.
type StoryInput struct {
	// Outline lists the chosen statements, and how they are related.
	Outline judge.Outline
	// Leaves has those statements and their revocations, by index.
	Leaves map[uint64]judge.Leaf
	// SameID lists other statements that have the id that was asked for.
	SameID []uint64
}

// Story checks the statements, and returns a verdict on each and on the whole.
func (in StoryInput) Story() (api.Story, error) {
	story, err := judge.Tell(in.Outline, in.Leaves)
	story.Namesakes = in.SameID
	return story, err
}

// A collector builds one StoryInput.
type collector struct {
	reader
	StoryInput
	audience ledger.Audience
	// hidden counts the descendants that were passed over.
	hidden int
	// branches has the subject, and each delegation below it that has been taken.
	branches []*branch
	// taken has the indexes of the descendants that are in the story.
	taken map[uint64]bool
}

// A branch is a delegation whose children are being added to the story.
type branch struct {
	index uint64
	// unproven reports that it, or a delegation between it and the subject, merely cites its parent.
	unproven bool
	// remaining is, for each rank, nonzero while there are children left to take.
	remaining [numRanks]uint64
	// next is, for each rank, the key in children at which to continue.
	next [numRanks]index.Key
}

// Collect chooses and reads the statements of a story: the subject, its ancestors,
// and up to 200 of its descendants. It leaves out a descendant that is withheld or is
// not for the audience, and fails if an ancestor is. It is safe for concurrent use.
func Collect(ctx context.Context, l *ledger.Ledger, q Query) (StoryInput, error) {
	c := &collector{reader: reader{ctx: ctx, ledger: l}, audience: q.Audience, taken: map[uint64]bool{}}
	c.Outline.Size, c.Leaves = l.State().Head.Size, map[uint64]judge.Leaf{}
	err := l.Index.View(func(tx *index.Tx) error {
		c.tx = tx
		subject, v := c.findSubject(q)
		if c.err != nil {
			return c.err
		}
		c.Outline.Subject = subject
		c.SameID = slices.DeleteFunc(c.SameID, func(at uint64) bool { return at == subject })
		if judge.InSequence(v.Kind) {
			c.addSequence(subject, v)
		} else if s, _ := c.statement(subject); s != nil {
			c.addAncestors(s)
			c.addDescendants(subject)
		}
		if c.err != nil {
			return c.err
		}
		c.markGaps()
		c.dropHiddenReferences()
		c.loadLeaves()
		c.checkReadable()
		// A delegation that was carried over from an earlier log may have been used there.
		current := l.Current()
		if c.Outline.Places[0].First < current.CarriedBelow {
			c.Outline.Predecessor = &judge.Predecessor{Origin: current.Predecessor, CarriedBelow: current.CarriedBelow}
		}
		return c.err
	})
	return c.StoryInput, err
}

// findSubject returns the statement that a query names, and its index, unless it sets c.err.
func (c *collector) findSubject(q Query) (_ uint64, none statement.Verified) {
	at := q.Index
	if q.ID != "" {
		var found bool
		at, found = c.findByID(q.ID)
		if !found {
			c.ok(api.Problemf(api.CodeNotFound, "no delegation or action in the monitor's %d entries has the id %.200q; check the id, or wait for the monitor to catch up", c.Outline.Size, q.ID))
			return 0, none
		}
	}
	entry, err := c.ledger.EntryFor(c.ctx, c.audience, at)
	if entry.Withheld != nil {
		err = entry.Withheld.Refusal(at)
	}
	if !c.ok(err) {
		return 0, none
	}
	if entry.Verdict == ledger.Void || entry.Verdict == ledger.Invalid || !judge.Judges(entry.Statement.Kind) && !judge.InSequence(entry.Statement.Kind) {
		c.ok(api.Problemf(api.CodeNotFound, "entry %d is not an admitted delegation, action, Acta receipt or MAP decision, and only those have a story", at))
		return 0, none
	}
	return c.chooseEncoding(entry, q.ID != ""), entry.Statement
}

// chooseEncoding returns the index to audit for a statement that may be logged in
// several encodings. For an action that is the first. For a delegation it is the
// one that its handle resolves to, since the children are attached to that one.
// The exception is a copy with an unproven link that was asked for by index.
func (c *collector) chooseEncoding(entry ledger.Entry, byID bool) uint64 {
	delegation := entry.Statement.Delegation
	if delegation == nil {
		logged, _ := catalog.Find(c.tx, entry.Statement.Identity())
		if len(logged.Encodings) > 0 {
			return logged.Encodings[0].Index
		}
		return entry.First
	}
	row, _ := nodes.Get(c.tx, index.NumberKey(entry.First))
	if byID || row.OwnRank != rankUnproven {
		if target, found := handles.Get(c.tx, handleKey(delegation.Handles[0], false)); found {
			return target.Index
		}
	}
	return entry.First
}

// findByID returns the index of the first delegation or action that has an id.
// Any signer can use any id, so it lists the other matches in c.SameID.
func (c *collector) findByID(id string) (first uint64, found bool) {
	var seen []api.Identity
	inSequence := false
	for at, identity := range catalog.Named(c.tx, id, 0) {
		if len(seen) == maxIDMatches || at >= c.Outline.Size {
			break
		}
		row, audited := nodes.Get(c.tx, index.NumberKey(at))
		if !c.audience.Includes(row.Issuers) {
			continue
		}
		repeated := slices.Contains(seen, identity)
		seen = append(seen, identity)
		switch {
		case !audited:
			// It is not a delegation or an action.
		case repeated && row.Below == counts{}:
			// A second encoding is a match of its own only if it has children. That can
			// happen in AgentROA, where each encoding has its own digest.
		case !found:
			first, found, inSequence = at, true, row.InSequence
		case inSequence && !row.InSequence:
			// An approval may have a call's id as its action_id, and the call is what is meant.
			c.SameID = append(c.SameID, first)
			first, inSequence = at, false
		default:
			c.SameID = append(c.SameID, at)
		}
	}
	return first, found
}

// addAncestors puts the subject and the chain above it into the outline, from the
// top down. If the chain does not reach a root, it adds as much as is logged.
func (c *collector) addAncestors(s *judge.Statement) {
	var places []judge.Place
	for s != nil && len(places) < judge.MaxDepth+2 {
		handle, cites := s.Cites()
		if cites && s.Parent == 0 {
			// s is unresolved, so its node has no parent. The revocation tables may
			// know one that is logged but unresolved too. A resolved match is not
			// the parent: if it were, s would have resolved to it.
			_, parent, logged := revocation.Delegation(c.tx, handle)
			if logged && !c.isResolved(parent.Index) {
				s.Parent = parent.Index
			}
		}
		places = append(places, s.Place)
		if s.Parent == 0 {
			break
		}
		s, _ = c.statement(s.Parent)
	}
	slices.Reverse(places)
	c.Outline.Places = places
}

func (c *collector) isResolved(at uint64) bool {
	row, _ := nodes.Get(c.tx, index.NumberKey(at))
	return row.isResolvedDelegation()
}

// addDescendants adds up to maxDescendants of the statements below the subject.
//
// It first follows the paths to violations, then to undecided checks, so that the
// verdict on the sample is the verdict on the whole tree. It fills the rest evenly
// from every branch and rank, doubling the number that it takes in each pass.
func (c *collector) addDescendants(subject uint64) {
	row, _ := nodes.Get(c.tx, index.NumberKey(subject))
	c.branches = []*branch{{index: subject, remaining: row.ByRank}}
	c.takeDepthFirst(c.branches[0], rankViolation)
	c.takeDepthFirst(c.branches[0], rankUndecided)
	for count := 1; ; count *= 2 {
		before := len(c.taken)
		for i := 0; i < len(c.branches); i++ { //nolint:intrange // take appends to the list.
			for r := range numRanks {
				c.take(c.branches[i], r, count)
			}
		}
		if len(c.taken) == before {
			return
		}
	}
}

// takeDepthFirst adds the descendants of one rank, following each path to its end
// before the next. It stops when half of the story is full.
func (c *collector) takeDepthFirst(b *branch, r rank) {
	for b.remaining[r] > 0 && len(c.taken) < maxDescendants/2 {
		known := len(c.branches)
		c.take(b, r, 1)
		if len(c.branches) > known { // The child is a delegation.
			c.takeDepthFirst(c.branches[known], r)
		}
	}
}

// take adds the next count children of one rank to the story, as far as they fit.
// Each delegation among them becomes a new branch.
func (c *collector) take(b *branch, r rank, count int) {
	if b.remaining[r] == 0 || len(c.taken) == maxDescendants {
		return
	}
	if b.next[r] == nil {
		b.next[r] = rankKey(b.index, r)
	}
	for key, at := range children.Scan(c.tx, rankKey(b.index, r), b.next[r]) {
		if count == 0 || len(c.taken) == maxDescendants {
			b.next[r] = key
			return
		}
		row, _ := nodes.Get(c.tx, index.NumberKey(at))
		if c.isHidden(at) {
			c.countHidden(r, b.unproven)
			if c.hidden++; c.hidden > maxHidden {
				break
			}
			continue
		}
		count--
		// A concurrent update may have moved the child to another parent or rank.
		if !c.taken[at] && row.Parent == b.index {
			c.taken[at] = true
			c.Outline.Places = append(c.Outline.Places, row.place(at))
			if row.isResolvedDelegation() {
				c.branches = append(c.branches, &branch{index: at, unproven: b.unproven || r == rankUnproven, remaining: row.ByRank})
			}
		}
	}
	b.remaining[r] = 0
}

// loadLeaves reads the chosen statements, looks up their revocations and those of
// their keys, and then reads the revocations too.
func (c *collector) loadLeaves() {
	load := func() bool {
		for _, at := range c.Outline.Indexes() {
			if _, loaded := c.Leaves[at]; !loaded {
				c.Leaves[at] = judge.Leaf{Verified: c.leaf(at), Logged: c.TimeOf(at)}
			}
			c.Outline.Size = max(c.Outline.Size, at+1)
		}
		return c.err == nil
	}
	if !load() {
		return
	}
	for _, subject := range slices.Concat(c.Outline.Subjects(c.Leaves), c.Outline.CosignerSubjects(c.Leaves)) {
		if revoked, found := c.revocation(subject); found {
			c.Outline.Revocations = append(c.Outline.Revocations, revoked)
		}
	}
	load()
}
