// Package revocation works out what a log's leaves revoke.
//
// A revocation names a key or a statement, and counts only if its signer has
// authority over that: it is the same key, an authority over the key's issuer, a
// revoker that the statement lists, or a signer of an ancestor in the tree of
// delegations. It may be logged before its target, or before that ancestor.
//
// The work is split in two. Both servers call [Record] for each admitted leaf,
// which only files what the leaf says. That is enough for logd to look up one
// statement with [Subject.RevokedBy]. A monitor also calls [Expand], which keeps
// the whole revoked set, cascades included, and returns what each leaf adds to it.
//
// An AgentROA statement may have several signers, and its list of signatures is
// not itself signed, so anyone can log a copy with signatures added, dropped or
// reordered. What gets revoked is therefore one signer's signature on a digest,
// which is an [api.Identity], and a copy is revoked if any of its signatures is.
package revocation

import (
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/statement/signed"
	"github.com/receiptlog/receiptlog/internal/index"
)

// Leaf is an admitted, signed statement at its place in the log.
type Leaf struct {
	Index uint64
	statement.Verified
	// Rules is the number in force once the leaf has taken effect.
	Rules int
	// Revokes is set if the statement is a revocation.
	Revokes *Revocation
	// Carried is set if it names statements that the log's predecessor had revoked.
	Carried []record.CarriedRevoked
}

// Revocation is a logged revocation, with the authority that its signer had then.
type Revocation struct {
	Index     uint64
	Signer    api.Hash
	Authority api.Authority
	Target    signed.Revocation
}

// New describes the revocation in s. issuers and authority are its signer's.
func New(at uint64, s statement.Verified, issuers []string, authority api.Authority) Revocation {
	// A grant's name means something only within its issuer.
	if s.Revocation.Grant != "" {
		authority = api.Authority{RevokesFor: issuers}
	}
	return Revocation{Index: at, Signer: s.Identity().SignerKeyHash, Authority: authority, Target: *s.Revocation}
}

// governs reports whether the revocation's signer is key, or an authority over it.
func (r Revocation) governs(tx *index.Tx, key api.Hash) bool {
	return r.Signer == key || r.Authority.RevokesAll ||
		slices.ContainsFunc(r.Authority.RevokesFor, func(issuer string) bool { return keyIssuers.Has(tx, issuerKey(key, issuer)) })
}

// By identity: the revocations logged under rules 2. Revoking one would undo
// nothing, and would let a key that may only revoke grow the set without end.
var irrevocable = index.NewTable[struct{}](index.Irrevocable)

// Record files what an admitted leaf says: the delegation that it is, its
// co-signers, and the statement that it revokes. For a key, see [RevokeKey].
func Record(tx *index.Tx, leaf Leaf) {
	if leaf.Delegation != nil {
		recordDelegation(tx, leaf)
	}
	if signers := SignersOf(leaf.Verified); len(signers) > 1 {
		recordCosigned(tx, leaf, signers)
	}
	if leaf.Revokes == nil {
		return
	}
	if leaf.Rules >= 2 {
		irrevocable.Put(tx, identityKey(leaf.Identity()), struct{}{})
	}
	if !leaf.Revokes.Target.OfKey() {
		recordRevocation(tx, *leaf.Revokes)
	}
}

// CanRevoke reports whether logging a statement can revoke others that are logged
// already. A delegation can, as the ancestor that a revocation was waiting for.
func CanRevoke(s *signed.Statement) bool {
	return s.Revocation != nil || s.Delegation != nil || len(s.Signatures) > 1 || s.Kind == api.KindKeys || s.Kind == api.KindCarryover
}

func identityKey(id api.Identity) index.Key { return index.Key{}.Identity(id) }
func hashKey(key api.Hash) index.Key        { return index.Key{}.Hash(key) }
func textKey(text string) index.Key         { return index.Key{}.Text(text) }
