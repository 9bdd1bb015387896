package auditor

import (
	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

// isHidden reports whether the delegation or action at an index is withheld, or is not for the story's audience.
func (c *collector) isHidden(at uint64) bool {
	row, _ := nodes.Get(c.tx, index.NumberKey(at))
	_, withheld := ledger.WithholdingOf(c.tx, at)
	return withheld || !c.audience.Includes(row.Issuers)
}

// countHidden keeps the verdict of something that the story leaves out, so that hiding a violation does not clear it.
func (c *collector) countHidden(r rank, unproven bool) {
	switch {
	case unproven:
	case r == rankViolation:
		c.Outline.Hidden = api.VerdictViolation
	case r == rankUndecided && c.Outline.Hidden == "":
		c.Outline.Hidden = api.VerdictUndecided
	}
}

// dropHiddenReferences takes out the references to hidden approvals, and to hidden statements whose id or commitment was reused.
func (c *collector) dropHiddenReferences() {
	unproven := map[uint64]bool{}
	for i := range c.Outline.Places {
		p := &c.Outline.Places[i]
		row, _ := nodes.Get(c.tx, index.NumberKey(p.Index))
		unproven[p.Index] = c.taken[p.Index] && (unproven[p.Parent] || row.OwnRank == rankUnproven)
		if p.Approval != 0 && c.isHidden(p.Approval) {
			p.Approval = 0
		}
		for _, earlier := range []*uint64{&p.SameLabel, &p.SameCommitment} {
			if *earlier != 0 && c.isHidden(*earlier) {
				*earlier = 0
				c.countHidden(rankViolation, unproven[p.Index])
			}
		}
	}
}

// checkReadable is the last word on a story: it fails if the audience may not read one of its leaves.
func (c *collector) checkReadable() {
	for _, at := range c.Outline.Indexes() {
		if c.err != nil {
			return
		}
		c.requireReadable(c.audience, at, c.Leaves[at].Verified)
	}
}

func (r *reader) requireReadable(audience ledger.Audience, at uint64, v statement.Verified) {
	if !audience.MayRead(r.tx, v) {
		r.ok(api.Problemf(api.CodeForbidden, "the audit rests on entry %d, which is not a statement of the issuers that this token is limited to; ask the server's operator for a wider one", at))
	} else if by, withheld := ledger.WithholdingOf(r.tx, at); withheld {
		r.ok(by.Refusal(at))
	}
}
