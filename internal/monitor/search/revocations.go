package search

import (
	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

// maxTargets is how many targets of one revocation are stored, which is enough to show
// what it was about. The revocation feed has all of a large cascade.
const maxTargets = 8

// revocations is keyed by leaf index, newest first.
var revocations = index.NewTable[revocationRow](index.RevocationEffects)

// A revocationRow is the stored form of a [Revocation]. The field names are stored.
type revocationRow struct {
	IsRevocation bool `cbor:"Order"`
	Count        int
	Targets      []revocation.Addition
	// TargetIssuers are those of the key that the revocation names, or whose statement it names.
	TargetIssuers []string
}

// Revocation is a leaf that is a revocation, or that added to the revoked set.
type Revocation struct {
	Statement api.Summary `json:"statement"`
	// IsRevocation is false if the statement only made an earlier revocation take
	// effect, as when a delegation is logged below one that is revoked already.
	IsRevocation bool `json:"order"`
	// Revoked counts what it added to the revoked set. Targets and Keys are the first few of those.
	Revoked int           `json:"revoked"`
	Targets []api.Summary `json:"targets,omitempty"`
	Keys    []api.Hash    `json:"keys,omitempty"`
}

// RecordRevoked stores what a leaf added to the revoked set. A revocation is stored
// even if it added nothing, as when its target is not logged yet.
func RecordRevoked(tx *index.Tx, o ledger.Outcome, added []revocation.Addition) {
	if o.Revocation != nil || len(added) > 0 {
		stored := revocationRow{IsRevocation: o.Revocation != nil, Count: len(added), Targets: added[:min(len(added), maxTargets)]}
		if o.Revocation != nil {
			stored.TargetIssuers = revocation.IssuersOfTarget(tx, o.Revocation.Target)
		}
		revocations.Put(tx, index.NumberKey(newestFirst(o.Index)), stored)
	}
}

// FindRevocations returns up to limit revocations with an index below before, newest
// first. size is the number of leaves replayed. An audience gets its own revocations,
// and those of others that name its keys or statements.
func FindRevocations(tx *index.Tx, audience ledger.Audience, size, before uint64, limit int) Page[Revocation] {
	return listNewest(tx, revocations, size, before, limit, func(s api.Summary, stored revocationRow) (Revocation, bool) {
		r := Revocation{Statement: s, IsRevocation: stored.IsRevocation, Revoked: stored.Count}
		for _, target := range stored.Targets {
			if target.Digest.IsZero() {
				r.Keys = append(r.Keys, target.SignerKeyHash)
				continue
			}
			logged, found := catalog.Find(tx, api.Identity{SignerKeyHash: target.SignerKeyHash, Digest: target.Digest})
			if !found || !audience.Includes(logged.Issuers) {
				continue
			}
			if summary, found := SummaryOf(tx, logged.Encodings[0].Index); found {
				r.Targets = append(r.Targets, summary)
			}
		}
		return r, audience.Includes(s.Issuers) || s.Kind == api.KindKeys || audience.Includes(stored.TargetIssuers)
	})
}
