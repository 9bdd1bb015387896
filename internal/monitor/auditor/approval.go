package auditor

import (
	"strconv"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
)

// approvalScope is the scope in firstUses of the call that has used an approval.
const approvalScope = "approval "

// findApproval returns the index of the approval that a newly logged permit names,
// or zero unless the log bears it out.
func (u *leafUpdate) findApproval(permit *judge.Statement, row node) uint64 {
	at, continues := permit.ClaimedApproval()
	decision, _ := nodes.Get(u.tx, index.NumberKey(at))
	if !decision.InSequence || !shareIssuer(row.Issuers, decision.Issuers) {
		return 0
	}
	allow := u.leaf(at)
	if u.err != nil || !permit.IsApprovedBy(allow) {
		return 0
	}
	id := allow.Identity()
	if u.OrderAgainst(id) != nil || u.OrderAgainst(api.Identity{SignerKeyHash: id.SignerKeyHash}) != nil {
		return 0
	}
	// Only its own key's permits can use an approval up, or another gateway could void it.
	key := permit.Identity().SignerKeyHash
	if usedBefore := u.recordUse(approvalScope+string(key[:]), strconv.FormatUint(at, 10), row.First) != 0; usedBefore != continues {
		return 0
	}
	return at
}
