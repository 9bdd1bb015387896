package judge

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
)

// Outline is a monitor's choice of the statements that make up a story.
type Outline struct {
	Size    uint64 `json:"size"`
	Subject uint64 `json:"subject"`
	// Places starts with the top of the tree.
	Places []Place `json:"places"`
	// Revocations has one for each of those statements, and each of their signers' keys, that is revoked.
	Revocations []Revocation `json:"revocations,omitempty"`
	// Predecessor is set if the top of the tree was carried over from another log.
	Predecessor *Predecessor `json:"predecessor,omitempty"`
}

// Predecessor is the log that this one took over from. Actions stayed behind in it.
type Predecessor struct {
	Origin string `json:"origin"`
	// CarriedBelow is the index at which this log's own entries start.
	CarriedBelow uint64 `json:"carried_below"`
}

// Revocation names the entry that revoked a statement or, if Digest is zero, a key.
type Revocation struct {
	api.Identity
	Order     uint64 `json:"order"`
	Inherited bool   `json:"inherited,omitzero"`
}

// Indexes returns, in order, the leaves that [Tell] needs.
func (o Outline) Indexes() (indexes []uint64) {
	for _, p := range o.Places {
		indexes = append(indexes, p.Index, p.First, cmp.Or(p.SameLabel, p.Index), cmp.Or(p.SameCommitment, p.Index))
	}
	for _, r := range o.Revocations {
		indexes = append(indexes, r.Order)
	}
	slices.Sort(indexes)
	return slices.Compact(indexes)
}

// Subjects returns the statements and the keys whose revocation bears on the story.
// It needs the leaf of each place.
func (o Outline) Subjects(leaves map[uint64]Leaf) (subjects []api.Identity) {
	for _, p := range o.Places {
		id := leaves[p.Index].Identity()
		for _, subject := range []api.Identity{id, {SignerKeyHash: id.SignerKeyHash}} {
			if !slices.Contains(subjects, subject) {
				subjects = append(subjects, subject)
			}
		}
	}
	return subjects
}

// Leaf is a logged statement. Logged is zero while no stamp covers it.
type Leaf struct {
	statement.Verified
	Logged time.Time
}

type teller struct {
	subject uint64
	leaves  map[uint64]Leaf
	orders  map[api.Identity]*Order
	below   map[uint64][]Place
	nodes   []api.StoryNode
	// counted holds the positions in nodes of those that the verdict covers.
	counted []int
}

func (t *teller) TimeOf(index uint64) time.Time            { return t.leaves[index].Logged }
func (t *teller) OrderAgainst(subject api.Identity) *Order { return t.orders[subject] }

// Tell rules on each statement of an outline, and on the whole. It fails if
// the leaves, given by index, do not bear the outline out.
func Tell(outline Outline, leaves map[uint64]Leaf) (api.Story, error) {
	t := &teller{subject: outline.Subject, leaves: leaves, orders: map[api.Identity]*Order{}, below: map[uint64][]Place{}}
	for _, index := range outline.Indexes() {
		if len(leaves[index].Keys) == 0 {
			return api.Story{}, fmt.Errorf("entry %d is missing", index)
		}
	}
	for _, r := range outline.Revocations {
		order := leaves[r.Order].Verified
		if target := order.Revocation; target == nil || target.OfKey() != r.Digest.IsZero() || target.OfKey() && target.KeyHash != r.SignerKeyHash {
			return api.Story{}, fmt.Errorf("entry %d is not the revocation that it is said to be", r.Order)
		}
		t.orders[r.Identity] = &Order{Verified: order, Index: r.Order, Inherited: r.Inherited}
	}
	placed := map[uint64]bool{}
	for i, p := range outline.Places {
		if placed[p.Index] || i > 0 && !placed[p.Parent] {
			return api.Story{}, fmt.Errorf("entry %d is out of place in the tree", p.Index)
		}
		if placed[p.Index] = true; i > 0 {
			t.below[p.Parent] = append(t.below[p.Parent], p)
		}
	}
	if !placed[outline.Subject] {
		return api.Story{}, fmt.Errorf("the subject, entry %d, is not in the tree", outline.Subject)
	}
	if err := t.tell(outline.Places[0], position{counts: true}); err != nil {
		return api.Story{}, err
	}
	story := api.Story{Size: outline.Size, Subject: outline.Subject, Nodes: t.nodes}
	story.Verdict, story.Summary = t.conclude(outline.Predecessor)
	return story, nil
}

// position is where the walk stands when it comes to a statement.
type position struct {
	// above is nil at the top, and below an unresolved delegation.
	above *Link
	depth int
	// inside reports that the subject has been passed, and counts that each link since is proven.
	inside, counts bool
}

func (t *teller) tell(place Place, at position) error {
	s, err := t.read(place, at.above)
	if err != nil {
		return fmt.Errorf("entry %d: %w", place.Index, err)
	}
	var link *Link
	var ruling Ruling
	order := s.ownOrder(t)
	switch _, cites := s.Cites(); {
	case cites && at.above == nil:
		ruling = Unresolved(s)
	case s.Action != nil:
		ruling = Action(t, s, at.above)
	default:
		link = Join(at.above, s)
		ruling = Delegation(t, link)
		order, _ = link.order(t)
	}
	counts := at.counts && (!at.inside || !ruling.Has(api.MarkMerelyCites))
	if counts {
		t.counted = append(t.counted, len(t.nodes))
	}
	children := t.below[place.Index]
	node := t.describe(s, link, ruling, order)
	if node.Depth = at.depth; at.depth > 0 {
		node.Parent = place.Parent
	}
	all := place.Below.Delegations + place.Below.Permits + place.Below.Denials
	node.Omitted = all - min(all, uint64(len(children)))
	t.nodes = append(t.nodes, node)

	slices.SortFunc(children, func(a, b Place) int { return cmp.Compare(a.Index, b.Index) })
	for _, child := range children {
		if err := t.tell(child, position{link, at.depth + 1, at.inside || place.Index == t.subject, counts}); err != nil {
			return err
		}
	}
	return nil
}

// read parses a statement, and confirms what the outline says of it.
func (t *teller) read(place Place, above *Link) (*Statement, error) {
	s, err := Read(t.leaves[place.Index].Verified, place)
	if err != nil {
		return nil, err
	}
	repeats := func(index uint64, value func(*Statement) string) bool {
		other, err := Read(t.leaves[index].Verified, Place{})
		return err == nil && index < s.First && other.Identity() != s.Identity() && value(s) != "" && value(other) == value(s)
	}
	handle, _ := s.Cites()
	switch {
	case s.First > s.Index || t.leaves[s.First].Identity() != s.Identity():
		return nil, fmt.Errorf("entry %d is not an earlier encoding of it", s.First)
	case above != nil && !slices.Contains(above.Handles(s.Action != nil), handle):
		return nil, fmt.Errorf("it does not cite entry %d", above.Index)
	case s.SameLabel != 0 && (!repeats(s.SameLabel, (*Statement).Label) || t.leaves[s.SameLabel].Identity().SignerKeyHash != s.Identity().SignerKeyHash):
		return nil, fmt.Errorf("it does not reuse the id of entry %d", s.SameLabel)
	case s.SameCommitment != 0 && !repeats(s.SameCommitment, (*Statement).Commitment):
		return nil, fmt.Errorf("it does not reuse the commitment of entry %d", s.SameCommitment)
	}
	return s, nil
}

func (t *teller) describe(s *Statement, link *Link, ruling Ruling, order *Order) api.StoryNode {
	node := api.StoryNode{
		Index: s.Index, Kind: s.Kind, ID: s.ID, SignerKeyHash: s.Identity().SignerKeyHash, Issuers: s.Issuers,
		Dated: s.Time, Time: t.TimeOf(s.Index), Below: s.Below,
		Verdict: ruling.Verdict, Marks: ruling.Marks, Findings: ruling.Findings, Undecided: ruling.Undecided,
	}
	if s.late(t.TimeOf(s.First)) {
		node.Marks = append(node.Marks, api.MarkLate)
	}
	if a := s.Action; a != nil {
		node.Action, node.Summary, node.Signer, node.Agent, node.Capabilities = true, a.String(), a.Signer, a.Agent, a.Capabilities
		if a.Denied {
			node.Reason = a.Reason
		}
	} else {
		g := *s.Grant
		if link != nil {
			g = link.Chain.Grant()
		}
		node.Summary, node.Signer, node.Agent, node.Capabilities, node.NotAfter = g.String(), g.From, g.To, g.Allows, g.NotAfter
	}
	if order != nil {
		node.Revocation = &api.StoryRevocation{
			Index: order.Index, SignerKeyHash: order.Identity().SignerKeyHash, Reason: order.Revocation.Reason,
			Time: t.TimeOf(order.Index), OfKey: order.Revocation.OfKey(), Inherited: order.Inherited,
		}
	}
	return node
}

// conclude gives the worst verdict among the nodes that count, and its ground.
func (t *teller) conclude(old *Predecessor) (api.Verdict, string) {
	subject := t.nodes[slices.IndexFunc(t.nodes, func(n api.StoryNode) bool { return n.Index == t.subject })]
	if subject.Verdict == api.VerdictDenied {
		return api.VerdictDenied, "The action was refused, and a denial is no violation."
	}
	candidates := []api.StoryNode{subject}
	for _, i := range t.counted {
		candidates = append(candidates, t.nodes[i])
	}
	for _, n := range candidates {
		if n.Verdict == api.VerdictViolation {
			return n.Verdict, fmt.Sprintf("Entry %d has the finding %s. %s%s", n.Index, n.Findings[0].Code, n.Findings[0].Detail, t.otherOffences(n.Index))
		}
	}
	for _, n := range candidates {
		if n.Verdict == api.VerdictUndecided {
			return n.Verdict, fmt.Sprintf("No check failed, but entry %d cannot be settled. %s", n.Index, n.Undecided[0].Detail)
		}
	}
	switch {
	case subject.Action:
		return api.VerdictAuthorized, "The action was within its chain of delegations, which was in force."
	case old != nil && subject.Index < old.CarriedBelow:
		return api.VerdictUndecided, fmt.Sprintf("No check failed here, but the delegation was carried over from %s, which holds its earlier uses.", old.Origin)
	case subject.Revocation != nil:
		return api.VerdictAuthorized, fmt.Sprintf("The delegation and its uses passed every check. Entry %d has revoked it, so it authorizes nothing more.", subject.Revocation.Index)
	}
	return api.VerdictAuthorized, "The delegation and its uses passed every check."
}

// otherOffences says how many entries count against the subject besides the one that is named.
func (t *teller) otherOffences(named uint64) string {
	others := 0
	for _, i := range t.counted {
		if n := t.nodes[i]; n.Verdict == api.VerdictViolation && n.Index != named {
			others++
		}
	}
	switch others {
	case 0:
		return ""
	case 1:
		return " One more entry in this story has findings."
	}
	return fmt.Sprintf(" %d more entries in this story have findings.", others)
}
