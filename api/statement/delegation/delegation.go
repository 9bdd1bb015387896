// Package delegation decides whether an agent was allowed to act, from signed
// AgentROA and DRP statements alone. docs/delegation.md lists the checks.
//
// A gateway calls [Authorize] before it acts, and an auditor calls [Audit]
// afterwards. A program that sees many statements takes the same steps one at a
// time: [ParseGrant], [Start] and [Chain.Extend] for each delegation, then
// [ParseAction] and [Chain.Audit] for each action. No step takes longer as a
// chain grows.
//
// Nothing here reads a clock or a log: the caller gives the time and the
// revocation status. The caller also decides whether to trust the root's
// signer, since anyone can sign a root.
package delegation

import (
	"errors"
	"fmt"
	"time"

	"github.com/receiptlog/receiptlog/api/statement"
)

// Status is what the caller knows about revocation.
type Status int

const (
	// Unknown leaves the result undecided.
	Unknown Status = iota
	// Active means that the chain's last delegation is not revoked. In DRP that
	// is so even if an ancestor is, unless the revocation cascades.
	Active
	// Revoked means that it is: directly, by a cascade, or through a key.
	Revoked
)

// Request is a call that an agent wants to make.
type Request struct {
	// Capability is "mcp:server.tool" in AgentROA, and "operation:resource" in DRP.
	Capability string
	// Agent, if set, must be the one that an AgentROA chain ends at.
	Agent string
	// PolicyDigest, if set, is that of the policy now in force, which an AgentROA envelope must name.
	PolicyDigest string
}

// Authorize checks a request against a chain, given root first. The result is
// that of [Chain.Authorize], followed by that of every [Chain.Hop].
// An error means that the statements are not verified delegations.
func Authorize(chain []statement.Verified, request Request, at time.Time, status Status) (Result, error) {
	c, hops, err := walk(chain)
	if err != nil {
		return Result{}, err
	}
	result := c.Authorize(request, at, status)
	result.merge(hops)
	return result, nil
}

// Audit checks a recorded action against a chain, given root first. The result is
// that of [Chain.Audit], followed, unless it is a denial, by that of every [Chain.Hop].
// An error means that the statements are not verified delegations and an action.
func Audit(chain []statement.Verified, action statement.Verified, at time.Time, status Status) (Result, error) {
	c, hops, err := walk(chain)
	if err != nil {
		return Result{}, err
	}
	a, err := ParseAction(action)
	if err != nil {
		return Result{}, err
	}
	result := c.Audit(a, at, status)
	if !a.Denied {
		result.merge(hops)
	}
	return result, nil
}

func walk(chain []statement.Verified) (c *Chain, hops Result, err error) {
	if len(chain) == 0 {
		return nil, hops, errors.New("the chain is empty; give the root, then each delegation under it")
	}
	for i, v := range chain {
		g, err := ParseGrant(v)
		if err != nil {
			return nil, hops, fmt.Errorf("hop %d: %w", i, err)
		}
		if i == 0 {
			c = Start(g)
		} else {
			c = c.Extend(g)
		}
		hops.merge(c.hop)
	}
	return c, hops, nil
}
