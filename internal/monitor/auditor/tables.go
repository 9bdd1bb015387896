package auditor

import (
	"math"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
)

var (
	// nodes maps a leaf index to its node. It has every encoding of a delegation,
	// and the first encoding of an action, an Acta receipt or a MAP decision.
	nodes = index.NewTable[node](index.AuditNodes)
	// children lists the statements that cite each delegation. The key is the parent's
	// index, the child's rank, and the child's index inverted, so the newest is first.
	children = index.NewTable[uint64](index.AuditChildren)
	// handles maps a handle to its delegation, once that one's chain reaches a root.
	handles = index.NewTable[handleTarget](index.AuditHandles)
	// unresolved lists the statements that cite a handle which is not in handles.
	// The key is that handle, then the statement's index.
	unresolved = index.NewTable[uint64](index.AuditUnresolved)
	// unstamped lists the statements to check again once a leaf has its time stamp.
	// The key is that leaf's index, then the statement's.
	unstamped = index.NewTable[uint64](index.AuditUnstamped)
	// stampTimes maps the size of a stamped tree to the stamp's time, in Unix nanoseconds.
	stampTimes = index.NewTable[int64](index.AuditStampTimes)
	// firstUses maps an id that a signer chose, a DRP model commitment, or a name in a
	// chain of records, to the index of the first statement that has it.
	firstUses = index.NewTable[uint64](index.AuditFirstUses)
)

// A rank sorts the children of a delegation by importance, the most important
// first. A story that cannot hold them all uses it to choose. The numbers are stored.
type rank uint8

const (
	// rankViolation is for a statement that has a finding, or a descendant with one.
	rankViolation rank = iota
	// rankUndecided is the same for a check that could not be decided.
	rankUndecided
	// rankDelegation is for a delegation with neither.
	rankDelegation
	// rankUnproven is for a statement whose link to its parent is not proven. Anyone
	// could have logged it, so its findings do not count against the parent.
	rankUnproven
	rankDenial
	rankPermit
	numRanks
)

// A node is a statement's position in its delegation tree, and the result of its
// last check. It is stored as an array, so the order of the fields is fixed.
type node struct {
	_ struct{} `cbor:",toarray"`
	// These five are as in [judge.Place]. Parent is zero for a root, and while unresolved.
	First, Parent             uint64
	Issuers                   []string
	SameLabel, SameCommitment uint64
	// OwnRank is the rank of the statement itself, ignoring its descendants.
	OwnRank rank
	// Weight is what the statement adds to its parent's Below: 1 in one of the
	// counts. It is zero while the statement is unresolved.
	Weight counts
	// Below counts the statement's direct children by kind, and ByRank by rank.
	Below  counts
	ByRank [numRanks]uint64
	// Previous is the hash by which a record names its predecessor, and SamePrevious is as in [judge.Place].
	Previous     string
	SamePrevious uint64
	// InSequence is set for an Acta receipt or a MAP decision, which is in no tree.
	InSequence bool
	// Approval is as in [judge.Place], and the other two are its Overspend.
	Approval       uint64
	OverspentGrant uint64
	OverspentTotal float64
}

// counts is [api.Tally] in a compact stored form.
type counts struct {
	_                             struct{} `cbor:",toarray"`
	Delegations, Permits, Denials uint64
}

// A handleTarget is the delegation that a handle resolves to.
type handleTarget struct {
	_     struct{} `cbor:",toarray"`
	Index uint64
	// Proven reports whether the delegation's link to its own parent is proven.
	Proven bool
}

// isResolvedDelegation reports whether n is a delegation whose chain reaches a
// root. Only those have children.
func (n node) isResolvedDelegation() bool { return n.Weight.Delegations > 0 }

// place converts the node of the statement at an index to the form that package judge takes.
func (n node) place(at uint64) judge.Place {
	return judge.Place{
		Index: at, First: n.First, Parent: n.Parent, Issuers: n.Issuers, SameLabel: n.SameLabel, SameCommitment: n.SameCommitment,
		SamePrevious: n.SamePrevious, Approval: n.Approval, Overspend: judge.Overspend{Grant: n.OverspentGrant, Total: n.OverspentTotal},
		Below: api.Tally{Delegations: n.Below.Delegations, Permits: n.Below.Permits, Denials: n.Below.Denials},
	}
}

// rank returns the rank under which the node is listed in children. A violation or
// an undecided check among its descendants raises it, unless its link is unproven.
func (n node) rank() rank {
	for _, worst := range []rank{rankViolation, rankUndecided} {
		if n.OwnRank != rankUnproven && (n.OwnRank == worst || n.ByRank[worst] > 0) {
			return worst
		}
	}
	return n.OwnRank
}

// classify returns the OwnRank and the Weight of a statement that has been checked.
func classify(s *judge.Statement, ruling judge.Ruling) (own rank, weight counts) {
	switch {
	case s.Grant != nil:
		own, weight.Delegations = rankDelegation, 1
	case s.Action.Denied:
		own, weight.Denials = rankDenial, 1
	default:
		own, weight.Permits = rankPermit, 1
	}
	switch {
	case ruling.Has(api.MarkMerelyCites):
		own = rankUnproven
	case ruling.Verdict == api.VerdictViolation:
		own = rankViolation
	case ruling.Verdict == api.VerdictUndecided:
		own = rankUndecided
	}
	return own, weight
}

// putNode replaces the node at an index. If its parent or its rank changed, it
// also updates the parent's list of children and counts, and so on up the tree.
func putNode(tx *index.Tx, at uint64, old, next node) {
	nodes.Put(tx, index.NumberKey(at), next)
	if old.Parent == next.Parent && old.rank() == next.rank() {
		return
	}
	if old.Parent != 0 {
		children.Delete(tx, old.childKey(at))
		old.addToParent(tx, minusOne)
	}
	if next.Parent != 0 {
		children.Put(tx, next.childKey(at), at)
		next.addToParent(tx, 1)
	}
}

// minusOne subtracts 1 when it is added to a uint64, by wrapping around.
const minusOne = math.MaxUint64

// addToParent adds n to its parent's counts if delta is 1, and removes it if delta is minusOne.
func (n node) addToParent(tx *index.Tx, delta uint64) {
	old, _ := nodes.Get(tx, index.NumberKey(n.Parent))
	next := old
	next.ByRank[n.rank()] += delta
	next.Below.Delegations += delta * n.Weight.Delegations
	next.Below.Permits += delta * n.Weight.Permits
	next.Below.Denials += delta * n.Weight.Denials
	putNode(tx, n.Parent, old, next)
}

// childKey returns the key in children of the node at an index.
func (n node) childKey(at uint64) index.Key { return rankKey(n.Parent, n.rank()).Number(^at) }

// rankKey returns the prefix in children of one parent's children of one rank.
func rankKey(parent uint64, r rank) index.Key { return append(index.NumberKey(parent), byte(r)) }

// handleKey returns a handle's key in handles. Actions and delegations have separate
// namespaces, because in AgentROA an action cites a digest of its whole chain, and
// a delegation cites only its parent.
func handleKey(handle string, byActions bool) index.Key {
	if byActions {
		return index.Key{}.Text("chain " + handle)
	}
	return index.Key{}.Text("parent " + handle)
}
