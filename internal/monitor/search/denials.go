package search

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

var (
	// denials maps a set of issuers, an agent and a capability to the number of times that it was denied.
	denials = index.NewTable[uint64](index.DenialsSeen)
	// firstDenials has the leaf index of the first denial of each such key, newest first.
	firstDenials = index.NewTable[struct{}](index.FirstDenials)
)

// FirstDenial is the first time that an agent was denied a capability.
type FirstDenial struct {
	Statement api.Summary `json:"statement"`
	// Denials counts that denial and all later ones of the same agent and capability.
	Denials uint64 `json:"denials"`
	// Series names all of those denials, for [Query.Denials].
	Series string `json:"series"`
}

func denialKey(r *row) index.Key {
	return index.Key{}.Text(r.owner()).Text(r.Agent).Text(r.Capabilities[0])
}

// denialSeries returns the name of the series that a row is counted in, or "" if there is none.
func (r *row) denialSeries() string {
	if !r.isCountedDenial() {
		return ""
	}
	digest := sha256.Sum256(denialKey(r))
	return hex.EncodeToString(digest[:16])
}

func (r *row) isCountedDenial() bool {
	return r.isDecision() && r.Outcome == api.OutcomeDeny && len(r.Capabilities) > 0
}

// recordDenial counts a statement if it is a denial. "First" means first in the log,
// so a signer cannot hide a new denial by giving it an old date.
func recordDenial(tx *index.Tx, at uint64, r row) {
	if !r.isCountedDenial() {
		return
	}
	key := denialKey(&r)
	earlier, _ := denials.Get(tx, key)
	denials.Put(tx, key, earlier+1)
	if earlier == 0 {
		firstDenials.Put(tx, index.NumberKey(newestFirst(at)), struct{}{})
	}
}

// forgetDenial undoes [recordDenial] for an entry that has been withheld. If it was the
// first of its series, the next one below end takes its place.
func forgetDenial(tx *index.Tx, e *entry, end uint64) {
	if !e.isCountedDenial() {
		return
	}
	key := denialKey(&e.row)
	count, _ := denials.Get(tx, key)
	denials.Put(tx, key, count-1)
	if !firstDenials.Has(tx, index.NumberKey(newestFirst(e.index))) {
		return
	}
	firstDenials.Delete(tx, index.NumberKey(newestFirst(e.index)))
	series := e.denialSeries()
	for block := e.index / blockSize; count > 1 && block*blockSize < end; block++ {
		if p, _ := postings.Get(tx, postingKey(series, block)); p == nil && columns.Has(tx, columnKey(block, logClock)) {
			continue // The block is sealed, and has none.
		}
		for _, next := range readEntries(tx, block*blockSize, (block+1)*blockSize) {
			if next.denialSeries() == series {
				firstDenials.Put(tx, index.NumberKey(newestFirst(next.index)), struct{}{})
				return
			}
		}
	}
}

// FindFirstDenials returns up to limit first denials with an index below before,
// newest first. size is the number of leaves replayed.
func FindFirstDenials(tx *index.Tx, audience ledger.Audience, size, before uint64, limit int) Page[FirstDenial] {
	return listNewest(tx, firstDenials, size, before, limit, func(s api.Summary, _ struct{}) (FirstDenial, bool) {
		first := &row{Issuers: s.Issuers, Agent: s.Agent, Capabilities: s.Capabilities, Outcome: s.Outcome}
		n, _ := denials.Get(tx, denialKey(first))
		return FirstDenial{s, n, first.denialSeries()}, audience.Includes(s.Issuers)
	})
}
