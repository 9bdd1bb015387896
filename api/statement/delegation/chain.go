package delegation

import (
	"slices"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

// maxBinding bounds the ancestors that an action is compared with. A chain
// that would need more has failed a check already, so no verdict depends on it.
const maxBinding = maxDRPDepth + 1

// Chain is a delegation together with what its ancestors mean for it. It never
// changes and its size does not grow with its depth, so it can be cached and shared.
type Chain struct {
	root, last *Grant
	depth      int
	handles    []string
	hop        Result

	// first holds the chain's first violation and first undecided check, and whether all its links are proven.
	first Result
	// binding are the ancestors whose terms the last grant does not imply.
	binding []ancestor
	// notBefore and notAfter are the narrowest that any grant states.
	notBefore, notAfter time.Time
	roa                 roaState
}

type ancestor struct {
	*Grant
	hop int
}

// Start begins a chain. A grant that names a parent begins a broken one.
func Start(root *Grant) *Chain {
	c := begin(root, 0)
	if root.parent != "" {
		c.breakLink("The chain starts with a delegation whose parent, %s, is missing.", show(root.parent))
	}
	c.inherit(Result{Proven: true})
	return c
}

// Extend returns the chain with one more delegation. [Chain.Hop] says how that one fared.
func (c *Chain) Extend(child *Grant) *Chain {
	if (child.roa == nil) != (c.last.roa == nil) || !slices.Contains(c.last.handles, child.parent) {
		// The terms of some other delegation say nothing about this one.
		next := begin(child, c.depth+1)
		next.breakLink("The delegation is not a child of the one before it: it cites %s.", show(child.parent))
		next.inherit(c.first)
		return next
	}
	next := &Chain{root: c.root, last: child, depth: c.depth + 1, binding: c.binding, notBefore: c.notBefore, notAfter: c.notAfter}
	if child.NotBefore.After(next.notBefore) {
		next.notBefore = child.NotBefore
	}
	if !child.NotAfter.IsZero() && (next.notAfter.IsZero() || child.NotAfter.Before(next.notAfter)) {
		next.notAfter = child.NotAfter
	}
	if child.roa != nil {
		next.checkARA(c)
	} else {
		next.checkSubReceipt(c)
	}
	next.inherit(c.first)
	return next
}

func begin(g *Grant, depth int) *Chain {
	c := &Chain{root: g, last: g, depth: depth, hop: Result{Proven: true}, notBefore: g.NotBefore, notAfter: g.NotAfter}
	if g.roa != nil {
		c.extendROA(roaState{})
	} else {
		c.handles = g.handles
	}
	return c
}

func (c *Chain) breakLink(format, parent string) {
	c.hop.Proven = false
	c.hop.fail(c.checks().link, c.depth, format, parent)
}

func (c *Chain) inherit(above Result) {
	first := func(above, own []Violation) []Violation {
		if len(above) > 0 {
			return above
		}
		return own[:min(len(own), 1)]
	}
	c.first = Result{first(above.Violations, c.hop.Violations), first(above.Undecided, c.hop.Undecided), above.Proven && c.hop.Proven}
}

// bind keeps the parent's terms for the checks of actions.
func (c *Chain) bind(parent *Chain) {
	if len(c.binding) < maxBinding {
		c.binding = append(slices.Clip(c.binding), ancestor{parent.last, parent.depth})
	}
}

// grants returns those that an action must satisfy, the last one first.
func (c *Chain) grants() []ancestor { return append([]ancestor{{c.last, c.depth}}, c.binding...) }

// Hop returns the checks of the last delegation against its parent. Faults
// further up are not repeated, and Proven speaks of this one link.
func (c *Chain) Hop() Result {
	return Result{slices.Clone(c.hop.Violations), slices.Clone(c.hop.Undecided), c.hop.Proven}
}

// Handles returns the names by which an [Action] cites this chain.
func (c *Chain) Handles() []string { return slices.Clone(c.handles) }

// Grant returns the last delegation, with its window narrowed by those of its ancestors.
func (c *Chain) Grant() Grant {
	g := *c.last
	g.NotBefore, g.NotAfter = c.notBefore, c.notAfter
	return g
}

// InForce checks only that the chain is neither revoked nor outside its window.
// It suits a use that is no action, such as delegating further.
func (c *Chain) InForce(at time.Time, status Status) Result {
	r, checks := Result{Proven: c.first.Proven}, c.checks()
	switch status {
	case Active:
	case Revoked:
		r.fail(checks.revoked, c.depth, "The delegation was revoked before this use.")
	default:
		r.doubt(checks.revoked, c.depth, "Whether the delegation is revoked is not known.")
	}
	switch {
	case at.IsZero():
		r.doubt(checks.expired, c.depth, "The time of this use is not known.")
	case !c.notAfter.IsZero() && at.After(c.notAfter.Add(checks.skew)):
		r.fail(checks.expired, c.depth, "The delegation ended at %s, before this use at %s.", showTime(c.notAfter), showTime(at))
	case c.last.drp != nil && at.Before(c.notBefore.Add(-checks.skew)):
		r.fail(drpNotYetValid, c.depth, "The delegation starts at %s, after this use at %s.", showTime(c.notBefore), showTime(at))
	case c.root.NotBefore.IsZero() || c.root.NotAfter.IsZero():
		r.doubt(checks.expired, 0, "The root has no time window that can be read.")
	}
	return r
}

// Authorize checks a request. Faults in the chain itself appear as one
// [BrokenChain] violation, which has the code of the first.
func (c *Chain) Authorize(request Request, at time.Time, status Status) Result {
	r := c.InForce(at, status)
	if c.last.roa != nil {
		c.checkCall(&r, request)
	} else {
		operation, resource, _ := strings.Cut(request.Capability, ":")
		c.checkSteps(&r, []rule{{operation: operation, resource: resource}})
	}
	return r
}

// Audit checks that an action cites this chain, and that [Chain.Authorize] would
// have allowed it. A denial is no violation, so only its link is looked at.
func (c *Chain) Audit(a *Action, at time.Time, status Status) Result {
	var r Result
	isAER := a.kind == api.KindAgentROAAER
	if isAER != (c.last.roa != nil) || !slices.Contains(c.handles, a.Cites) {
		report := r.fail
		if a.Denied {
			report = r.doubt
		}
		report(c.checks().link, c.depth, "The action is not under this chain: it cites %s.", show(a.Cites))
		return r
	}
	switch {
	case a.Denied:
		r.Proven = c.first.Proven
	case isAER:
		r = c.InForce(at, status)
		c.checkAER(&r, a)
	default:
		r = c.InForce(at, status)
		c.checkSteps(&r, a.steps)
	}
	if !isAER && a.key != c.last.drp.key.Hash() {
		r.Proven = false
		r.doubt(drpSigner, c.depth, "The action merely cites the receipt: another key signed it, and nothing ties the two.")
	}
	return r
}

// checkHops adds the first of the chain's own faults to the checks of a use.
func (c *Chain) checkHops(r *Result) {
	for _, v := range c.first.Violations {
		r.fail(check{BrokenChain, v.Code}, v.Hop, "The chain fails at hop %d. %s", v.Hop, v.Detail)
	}
	for _, v := range c.first.Undecided {
		r.doubt(check{BrokenChain, v.Code}, v.Hop, "The chain is in doubt at hop %d. %s", v.Hop, v.Detail)
	}
}

// commonChecks are those that both formats make, under their own codes.
type commonChecks struct {
	link, revoked, expired check
	skew                   time.Duration
}

func (c *Chain) checks() *commonChecks {
	if c.last.roa != nil {
		return &roaChecks
	}
	return &drpChecks
}
