package auditor

import (
	"iter"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
)

// StoredVerdict returns the verdict on the statement at an index from its last check,
// which is far cheaper than an audit. hasFindings says whether any were raised about it.
// The verdict is empty unless the leaf is a delegation, or the first encoding of an action or a decision.
func StoredVerdict(tx *index.Tx, at uint64, denied, hasFindings bool) api.Verdict {
	row, audited := nodes.Get(tx, index.NumberKey(at))
	unresolved := row.Weight == counts{} && !row.InSequence
	switch {
	case !audited:
		return ""
	case hasFindings:
		return api.VerdictViolation
	case denied:
		return api.VerdictDenied
	case unresolved || row.OwnRank == rankUndecided || row.OwnRank == rankUnproven:
		return api.VerdictUndecided
	}
	return api.VerdictAuthorized
}

// DelegationsBelow returns the index of every delegation below one, at any depth.
func DelegationsBelow(tx *index.Tx, top uint64) []uint64 {
	found := []uint64{top}
	for i := 0; i < len(found); i++ {
		parent, _ := nodes.Get(tx, index.NumberKey(found[i]))
		remaining := parent.Below.Delegations
		// Delegations rank before denials and permits, so most calls are never read.
		for at, child := range childrenOf(tx, found[i], rankDenial, 0) {
			if remaining == 0 {
				break
			}
			if child.isResolvedDelegation() {
				found = append(found, at)
				remaining--
			}
		}
	}
	return found[1:]
}

// UsesAfter returns the indexes of the permits and the delegations that were logged
// directly under a delegation, after some index.
func UsesAfter(tx *index.Tx, delegation, after uint64) (uses []uint64) {
	for at, child := range childrenOf(tx, delegation, numRanks, after) {
		if child.Weight.Denials == 0 {
			uses = append(uses, at)
		}
	}
	return uses
}

// childrenOf yields those of a delegation's children that rank before end, and were logged after an index.
func childrenOf(tx *index.Tx, parent uint64, end rank, after uint64) iter.Seq2[uint64, node] {
	return func(yield func(uint64, node) bool) {
		row, _ := nodes.Get(tx, index.NumberKey(parent))
		for r := range end {
			if row.ByRank[r] == 0 {
				continue
			}
			for _, at := range children.Scan(tx, rankKey(parent, r), nil) {
				if at <= after {
					break // Each rank is stored newest first.
				}
				child, _ := nodes.Get(tx, index.NumberKey(at))
				if !yield(at, child) {
					return
				}
			}
		}
	}
}
