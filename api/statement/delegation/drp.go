package delegation

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
)

// maxDRPDepth is the draft's recommended limit. A root is at depth 0.
const maxDRPDepth = 3

var (
	drpLink        = check{BrokenChain, "PARENT_SCOPE_VIOLATION"}
	drpDepth       = check{DepthExceeded, "PARENT_SCOPE_VIOLATION"}
	drpScope       = check{ScopeExpansion, "PARENT_SCOPE_VIOLATION"}
	drpNotStrict   = check{ScopeExpansion, "SCOPE_NOT_STRICT_SUBSET"}
	drpSigner      = check{BrokenChain, "INVALID_SIGNATURE"}
	drpNotYetValid = check{Expired, "RECEIPT_NOT_YET_VALID"}
	drpNotAllowed  = check{OutOfScope, "ACTION_NOT_IN_SCOPE"}
	drpForbidden   = check{OutOfScope, "ACTION_EXPLICITLY_DENIED"}
	drpChecks      = commonChecks{drpLink, check{UsedAfterRevocation, "RECEIPT_REVOKED"}, check{Expired, "RECEIPT_EXPIRED"}, 300 * time.Second}
)

type drpTerms struct {
	key jwk.Key
	// binding is the orchestrator's signature. It is empty but not nil if it cannot be decoded.
	binding []byte
	depth   limit
	// badWindow reports a window that is there but cannot be read.
	badWindow                   bool
	allowed, denied, boundaries rules
}

func (g *Grant) readDRP(v statement.Verified, doc jsondoc.Value) {
	t := &drpTerms{key: v.Keys[0]}
	g.drp = t
	g.Label, g.Commitment = format.FirstText(doc, "delegationId", "delegation_id"), format.FirstText(doc, "modelCommitment", "model_commitment")

	// Each dialect is read by its own names alone, so that a stray member cannot stand in for a real one.
	scope, allowed, denied := doc.Get("scopeSchema"), "allowedActions", "deniedActions"
	window, start, end := doc.Get("timeWindow"), "start", "end"
	switch v.Dialect {
	case "drp-draft":
		scope, start, end = doc.Get("scope"), "notBefore", "notAfter"
		t.binding = readBinding(doc, base64.RawURLEncoding.DecodeString)
	case "drp-py":
		scope, allowed, denied, window = doc.Get("scope"), "allowed_actions", "denied_actions", doc.Get("time_window")
		t.depth = readLimit(doc.Get("depth"))
	case "drp-js-sub":
		t.binding = readBinding(doc, hex.DecodeString)
	case "drp-js-chain":
		t.depth = readLimit(doc.Get("depth"))
	default:
		if !scope.Exists() {
			scope = doc.Get("scope")
		}
	}
	g.NotBefore, g.NotAfter = readTime(window.Get(start)), readTime(window.Get(end))
	t.badWindow = stated(window) && (g.NotBefore.IsZero() || g.NotAfter.IsZero())

	t.allowed, t.denied, t.boundaries = readRules(scope.Get(allowed), readRule), readRules(scope.Get(denied), readDenial), readRules(doc.Get("boundaries"), readBoundary)
	t.allowed.partial = t.allowed.partial || !scope.Get(allowed).IsArray()
	g.Allows, g.Forbids = names(t.allowed.list), names(slices.Concat(t.denied.list, t.boundaries.list))
	g.Prose = strings.TrimSpace(doc.Get("scope").Text() + "\n" + doc.Get("boundaries").Text())
}

func readBinding(doc jsondoc.Value, decode func(string) ([]byte, error)) []byte {
	member := doc.Get("orchestratorSignature")
	if !stated(member) {
		return nil
	}
	if binding, err := decode(member.Text()); err == nil && len(binding) > 0 {
		return binding
	}
	return []byte{}
}

func (c *Chain) checkSubReceipt(above *Chain) {
	c.handles = c.last.handles
	// A sub-receipt need not repeat its parent's boundaries, yet they still hold.
	c.bind(above)
	r, child := &c.hop, c.last
	if c.depth > maxDRPDepth {
		r.fail(drpDepth, c.depth, "The sub-receipt is at depth %d, and the limit is %d.", c.depth, maxDRPDepth)
	}
	if claimed := child.drp.depth; claimed.known() && claimed.value != float64(c.depth) {
		r.fail(drpLink, c.depth, "The sub-receipt says that it is at depth %s, but is at depth %d.", claimed, c.depth)
	}
	c.checkBinding(above.last.drp.key)
	c.checkWindow(above)
	c.checkNarrowing(above.last.drp)
}

func (c *Chain) checkWindow(above *Chain) {
	r, child := &c.hop, c.last
	if child.drp.badWindow {
		r.doubt(drpScope, c.depth, "The sub-receipt's time window cannot be read.")
	}
	// A parent with no window of its own has its ancestors'.
	from, until := cmp.Or(above.last.NotBefore, above.notBefore), cmp.Or(above.last.NotAfter, above.notAfter)
	if !child.NotBefore.IsZero() && child.NotBefore.Before(from) {
		r.fail(drpScope, c.depth, "The sub-receipt starts at %s, before its parent does at %s.", showTime(child.NotBefore), showTime(from))
	}
	if !until.IsZero() && child.NotAfter.After(until) {
		r.fail(drpScope, c.depth, "The sub-receipt ends at %s, after its parent does at %s.", showTime(child.NotAfter), showTime(until))
	}
}

func (c *Chain) checkBinding(parent jwk.Key) {
	r, child := &c.hop, c.last
	// The binding may be over the id of the sub-receipt's ECDSA twin.
	binds := func(id string) bool {
		return parent.Verify(parent.Algorithm(), []byte("orchestrator-delegation:"+child.parent+":"+id), child.drp.binding)
	}
	switch {
	case child.drp.key.Hash() == parent.Hash(), slices.ContainsFunc(child.handles, binds):
		r.Proven = true
	case child.drp.binding == nil:
		r.doubt(drpLink, c.depth, "The sub-receipt merely cites its parent: the parent's key neither signed nor bound it.")
	default:
		r.fail(drpLink, c.depth, "The orchestrator's signature on this copy of the sub-receipt is not by its parent's key.")
	}
}

func (c *Chain) checkNarrowing(parent *drpTerms) {
	r, child := &c.hop, c.last.drp
	if tooCostly(parent.allowed.list, child.allowed.list) || tooCostly(parent.denied.list, child.denied.list) {
		r.doubt(drpScope, c.depth, "Narrowing is not decided: the scopes of the sub-receipt and its parent are too large to compare.")
		return
	}
	extra, conditional := parent.allowed.lacks(child.allowed.list)
	if len(extra) > 0 && !parent.allowed.partial {
		r.fail(drpScope, c.depth, "The sub-receipt allows %s, which its parent does not.", showList(names(extra)))
	}
	if len(conditional) > 0 {
		r.doubt(drpScope, c.depth, "The sub-receipt changes its parent's constraints on %s, and DRP does not say what constraints mean.", showList(names(conditional)))
	}
	dropped, _ := child.denied.lacks(parent.denied.list)
	if len(dropped) > 0 && !child.denied.partial && !child.allowed.partial {
		r.fail(drpScope, c.depth, "The sub-receipt drops its parent's denial of %s.", showList(names(dropped)))
	}
	if parent.allowed.partial || parent.denied.partial || child.allowed.partial || child.denied.partial {
		r.doubt(drpScope, c.depth, "Narrowing cannot be decided: the scope of the sub-receipt, or of its parent, is prose or cannot be read.")
		return
	}
	if len(extra)+len(conditional) > 0 {
		return
	}
	if givenUp, constrained := child.allowed.lacks(parent.allowed.list); len(givenUp)+len(constrained) == 0 {
		r.fail(drpNotStrict, c.depth, "The sub-receipt allows all that its parent does, and must allow less.")
	}
}

func (c *Chain) checkSteps(r *Result, steps []rule) {
	grants := c.grants()
	if len(steps) == 0 || slices.ContainsFunc(steps, rule.incomplete) {
		r.doubt(drpNotAllowed, c.depth, "The action does not name both an operation and a resource.")
		steps = slices.DeleteFunc(slices.Clone(steps), rule.incomplete)
	}
	grants = slices.DeleteFunc(grants, func(g ancestor) bool {
		costly := tooCostly(g.drp.allowed.list, steps) || tooCostly(g.drp.denied.list, steps) || tooCostly(g.drp.boundaries.list, steps)
		if costly {
			r.doubt(drpNotAllowed, g.hop, "The scope is not decided: it and the action are too large to compare.")
		}
		return costly
	})
	for _, g := range grants {
		extra, conditional := g.drp.allowed.lacks(steps)
		switch {
		case g.drp.allowed.partial:
			r.doubt(drpNotAllowed, g.hop, "The scope cannot be decided: it is prose, or cannot be read.")
		case len(extra) > 0 && !r.failed(drpNotAllowed):
			r.fail(drpNotAllowed, g.hop, "The receipt at depth %d does not allow %s.", g.hop, showList(names(extra)))
		case len(conditional) > 0:
			r.doubt(drpNotAllowed, g.hop, "%s is allowed only under constraints, and DRP does not say what they mean.", showList(names(conditional)))
		}
	}
	for _, g := range grants {
		forbidden := slices.DeleteFunc(slices.Clone(steps), func(step rule) bool {
			return !g.drp.denied.forbids(step) && !g.drp.boundaries.forbids(step)
		})
		if len(forbidden) > 0 && !r.failed(drpForbidden) {
			r.fail(drpForbidden, g.hop, "The receipt at depth %d forbids %s.", g.hop, showList(names(forbidden)))
		}
		if g.drp.denied.partial || g.drp.boundaries.partial {
			r.doubt(drpForbidden, g.hop, "A boundary or denial cannot be decided: it is prose, or cannot be read.")
		}
	}
	c.checkHops(r)
}
