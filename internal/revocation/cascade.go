package revocation

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
)

// These tables hold the revoked set, and lead down the tree of delegations. Only a monitor keeps them.
var (
	// By identity.
	revoked = index.NewTable[Status](index.RevokedStatements)
	// By the parent's handle, then the child's identity: its id, so that a cascade need not look it up.
	children = index.NewTable[string](index.Children)
	// By handle: it has rows in children, and so is worth a scan.
	hasChildren = index.NewTable[struct{}](index.HandlesWithChildren)
	// By identity: a cascade may go on from it, to a child or to a copy that it has co-signed.
	branches = index.NewTable[struct{}](index.CascadeBranches)
	// By the identity under each signer, then handle.
	handlesBySigner = index.NewTable[signedHandle](index.HandlesBySigner)
	// By the order of deferring: what rules 1 keep out of the set, until the log moves to rules 2.
	deferred = index.NewTable[revokedStatement](index.DeferredRevocations)
)

// signedHandle is the handle of a copy that bears a signature, first or as a co-signature.
type signedHandle struct {
	Handle   string
	Cosigned bool
}

// Status says how a statement came to be revoked.
type Status struct {
	_ struct{} `cbor:",toarray"`
	Cause
	// Inherited reports that the revocation named an ancestor.
	Inherited bool
	// Cascade is the index of the revocation that reaches its descendants, or zero.
	Cascade uint64
	// Implied reports that this signature was not revoked itself. It is listed because
	// each logged copy that bears it is revoked under another signer.
	Implied bool
}

// StatusOf returns how a statement is revoked under one signer, if it is. Only an
// index that [Expand] has kept knows. For a revoked key, see [KeyCause].
func StatusOf(tx *index.Tx, id api.Identity) (Status, bool) { return revoked.Get(tx, identityKey(id)) }

// revokedStatement is one step of an expansion: a statement to add to the set.
type revokedStatement struct {
	Target api.Identity
	// ID is the target's, if that is at hand.
	ID string
	// By is the index of the revocation.
	By                          uint64
	Cascade, Inherited, Implied bool
	// ViaCosigner reports that the step rests on a co-signature, and so needs rules 2.
	ViaCosigner bool
}

// addToTree puts the leaf below its parent, and above the children that came first.
func (e *expansion) addToTree(signers []api.Identity) {
	id := signers[0]
	if parent := e.leaf.Delegation.Parent; parent != "" {
		hasChildren.Put(e.tx, textKey(parent), struct{}{})
		children.Put(e.tx, textKey(parent).Identity(id), e.idOf(id))
		parentSigners, _ := SignersOfHandle(e.tx, parent)
		for i, above := range parentSigners {
			if !branches.Has(e.tx, identityKey(above)) {
				branches.Put(e.tx, identityKey(above), struct{}{})
			}
			if status, _ := StatusOf(e.tx, above); status.Cascade != 0 {
				e.seeds = append(e.seeds, revokedStatement{Target: id, By: status.Cascade, Cascade: true, Inherited: true, ViaCosigner: i > 0})
			}
		}
	}
	for i, signer := range signers {
		status, _ := StatusOf(e.tx, signer)
		for _, handle := range e.leaf.Delegation.Handles {
			h := signedHandle{Handle: handle, Cosigned: i > 0}
			if owners, _ := SignersOfHandle(e.tx, handle); slices.Contains(owners, signer) {
				handlesBySigner.Put(e.tx, identityKey(signer).Text(handle), h)
				if h.Cosigned || hasChildren.Has(e.tx, textKey(handle)) {
					branches.Put(e.tx, identityKey(signer), struct{}{})
				}
			}
			// A later copy of a revoked delegation can bring a handle, and children, of its own.
			if status.Cascade != 0 {
				e.seeds = e.appendBelow(e.seeds, h, status.Cascade)
			}
		}
	}
}

// childrenOf yields the identity and the id of each delegation that cites a handle.
func (e *expansion) childrenOf(handle string) iter.Seq2[api.Identity, string] {
	return func(yield func(api.Identity, string) bool) {
		if !hasChildren.Has(e.tx, textKey(handle)) {
			return
		}
		for key, id := range children.Scan(e.tx, textKey(handle), nil) {
			if !yield(key.LastIdentity(), id) {
				return
			}
		}
	}
}

// appendBelow appends the steps by which a cascade leaves one copy of a delegation.
func (e *expansion) appendBelow(steps []revokedStatement, h signedHandle, by uint64) []revokedStatement {
	if h.Cosigned {
		signers, _ := SignersOfHandle(e.tx, h.Handle)
		steps = append(steps, revokedStatement{Target: signers[0], By: by, Implied: true, ViaCosigner: true})
	}
	for target, id := range e.childrenOf(h.Handle) {
		steps = append(steps, revokedStatement{Target: target, ID: id, By: by, Cascade: true, Inherited: true, ViaCosigner: h.Cosigned})
	}
	return steps
}

// cascade goes breadth first from the seeds, and returns what it adds to the set.
func (e *expansion) cascade() (added []Addition) {
	var deferrals uint64
	for level := e.seeds; len(level) > 0; {
		// Where two revocations meet, the earlier is named as the cause.
		slices.SortStableFunc(level, func(a, b revokedStatement) int {
			return cmp.Or(bytes.Compare(a.Target.SignerKeyHash[:], b.Target.SignerKeyHash[:]),
				bytes.Compare(a.Target.Digest[:], b.Target.Digest[:]), cmp.Compare(a.By, b.By))
		})
		var next []revokedStatement
		known := e.lookUp(level)
		added = slices.Grow(added, len(level))
		for i, step := range level {
			if i > 0 && level[i-1].Target == step.Target {
				known[i] = known[i-1]
			}
			if step.ViaCosigner && e.leaf.Rules < 2 {
				deferrals++
				deferred.Put(e.tx, index.NumberKey(e.leaf.Index).Number(deferrals), step)
				continue
			}
			isNew := e.markRevoked(step, &known[i], &next)
			if isNew && step.ID == "" {
				step.ID = e.idOf(step.Target)
			}
			if isNew {
				added = append(added, Addition{SignerKeyHash: step.Target.SignerKeyHash, Digest: step.Target.Digest, ID: step.ID, By: step.By})
			}
		}
		level = next
	}
	return added
}

// targetState is what the index holds on the target of a step.
type targetState struct {
	status            Status
	revoked, isBranch bool
}

// lookUp reads the state of each target in a sorted level. Most targets of a wide
// cascade have no rows yet, so one pass over each table is the cheapest way.
func (e *expansion) lookUp(level []revokedStatement) []targetState {
	keys, states := make([]index.Key, len(level)), make([]targetState, len(level))
	for i, step := range level {
		keys[i] = identityKey(step.Target)
	}
	for i, status := range revoked.Among(e.tx, keys) {
		states[i].status, states[i].revoked = status, true
	}
	for i := range branches.Among(e.tx, keys) {
		states[i].isBranch = true
	}
	return states
}

// resumeDeferred gives what was logged under rules 1 the protection of rules 2.
func (e *expansion) resumeDeferred() {
	for key, step := range deferred.Scan(e.tx, nil, nil) {
		deferred.Delete(e.tx, key)
		e.seeds = append(e.seeds, step)
	}
}

// markRevoked revokes one statement, and updates its state. If that starts a cascade, it adds the steps to next.
func (e *expansion) markRevoked(step revokedStatement, state *targetState, next *[]revokedStatement) (isNew bool) {
	old, wasRevoked := state.status, state.revoked
	if step.Implied && (wasRevoked || !e.mayImply(step.Target)) || !step.Inherited && irrevocable.Has(e.tx, identityKey(step.Target)) {
		return false
	}
	status := old
	if !wasRevoked {
		status = Status{Cause: Cause{Index: e.leaf.Index, By: step.By}, Inherited: step.Inherited}
	}
	status.Implied = step.Implied
	if status.Cascade == 0 && e.cascades(step) {
		status.Cascade = step.By
	}
	if status.Cascade != old.Cascade && state.isBranch {
		for _, h := range handlesBySigner.Scan(e.tx, identityKey(step.Target), nil) {
			*next = e.appendBelow(*next, h, step.By)
		}
	}
	if status != old {
		revoked.Put(e.tx, identityKey(step.Target), status)
	}
	state.status, state.revoked = status, true
	return !wasRevoked
}

func (e *expansion) cascades(step revokedStatement) bool {
	if step.Inherited || step.Implied {
		return step.Inherited
	}
	id := step.Target
	if c, cosigned := firstCopy(e.tx, id); cosigned {
		id = c.Signers[0] // A co-signer has no node of its own.
	}
	node, isDelegation := NodeOf(e.tx, id)
	return isDelegation && (step.Cascade || node.AlwaysCascades)
}

// mayImply reports whether a copy that is revoked under a co-signer is also to be
// listed under its first signer, for readers that look up no other.
//
// That revokes the first signer's signature everywhere, so it needs an envelope,
// which does not name its signer; no logged copy of it that still stands; and a
// co-signer of the same issuer.
func (e *expansion) mayImply(id api.Identity) bool {
	node, _ := NodeOf(e.tx, id)
	cosignature, fell := FellWith(e.tx, id, false)
	issuers := IssuersOf(e.tx, id.SignerKeyHash)
	return fell && node.Parent == "" &&
		slices.ContainsFunc(IssuersOf(e.tx, cosignature.SignerKeyHash), func(issuer string) bool { return slices.Contains(issuers, issuer) })
}

func (e *expansion) idOf(id api.Identity) string {
	if logged, found := catalog.Find(e.tx, id); found {
		return logged.ID
	}
	for _, carried := range e.leaf.Carried {
		if carried.SignerKeyHash == id.SignerKeyHash && carried.Digest == id.Digest {
			return carried.ID
		}
	}
	c, _ := firstCopy(e.tx, id)
	return c.ID
}
