package delegation

import (
	"slices"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/statement"
)

// Action is a parsed record of a call: an AgentROA AER, a DRP action entry, or
// a DRP batch of planned calls. Treat it as read-only.
type Action struct {
	// Agent is the one that acted, if it is named. Signer is the gateway's name, or in DRP a key hash.
	Agent, Signer string
	// Capabilities has one member, except in a batch.
	Capabilities []string
	// At is the signer's own word for when.
	At time.Time
	// Denied reports that the call was refused, or held for approval. Reason says why.
	Denied bool
	Reason string
	// Cites is among the [Chain.Handles] of the chain that the action claims to be under.
	Cites string
	// RootID is the envelope that an AER names. It is a hint for people while
	// no chain has the handle, and proves nothing.
	RootID string
	// Label is the id that the signer chose. A monitor reports its reuse.
	Label string

	kind api.Kind
	key  api.Hash
	// depth and policy are an AER's, and steps a DRP action's.
	depth  limit
	policy string
	steps  []rule
}

// ParseAction reads an AER, a DRP action entry or a DRP batch. It fails only for any other kind.
func ParseAction(v statement.Verified) (*Action, error) {
	doc, err := document(v, "an action", api.KindAgentROAAER, api.KindDRPAction, api.KindDRPBatch)
	if err != nil {
		return nil, err
	}
	a := &Action{
		Agent: v.Facts.Agent, Signer: signerName(v), Capabilities: v.Facts.Capabilities, At: v.Time, Reason: v.Facts.Reason,
		// An outcome that is not known to be a refusal is judged as a call that went ahead.
		Denied: slices.Contains([]string{"deny", "block", "require_approval"}, strings.ToLower(v.Facts.Outcome)),
		kind:   v.Kind, key: v.Identity().SignerKeyHash,
	}
	bare := func(digest jsondoc.Value) string { return strings.TrimPrefix(digest.Text(), digestPrefix) }
	switch v.Kind {
	case api.KindAgentROAAER:
		summary := doc.Get("chain_summary")
		a.Label, a.RootID = v.ID, summary.Get("root_envelope_id").Text()
		if digest := bare(summary.Get("chain_digest")); digest != "" {
			a.Cites = digestPrefix + digest
		}
		a.depth, a.policy = readLimit(summary.Get("chain_depth")), doc.Get("policy", "policy_digest").Text()
	case api.KindDRPAction:
		a.Label, a.Cites, a.steps = doc.Get("entryId").Text(), bare(doc.Get("receiptHash")), []rule{readStep(doc.Get("action"))}
	default:
		a.Label, a.Cites = doc.Get("batchId").Text(), bare(doc.Get("delegationReceiptHash"))
		for _, step := range doc.Get("actionChain").Items() {
			a.steps = append(a.steps, readStep(step))
		}
	}
	return a, nil
}
