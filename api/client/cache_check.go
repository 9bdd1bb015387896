package client

import (
	"errors"
	"hash/maphash"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
)

// Standing is what a [Cache] knows of a chain. Only [NotRevoked] lets a call go ahead.
type Standing int

const (
	// Unknown means that the cache knows of no revocation, but is closed.
	Unknown Standing = iota
	// NotRevoked holds as of a heartbeat no older than ClosedAfter.
	NotRevoked
	// Revoked is final, however old the cache is.
	Revoked
)

func (s Standing) String() string {
	switch s {
	case NotRevoked:
		return "not revoked"
	case Revoked:
		return "revoked"
	}
	return "unknown"
}

// Verdict is the answer of [Cache.Check].
type Verdict struct {
	Standing Standing
	// Degraded reports that the cache is not fresh.
	Degraded bool
	// If the chain is revoked, Link is the first place in it that is, and Entry
	// gives the epoch and sequence. A zero Entry.Digest means the signer's key.
	Link  int
	Entry api.RevokedEntry
}

// Check looks up each statement of a chain, and each signer's key, in one state
// of the set. A link with a zero Digest is a key alone. It does no I/O.
//
// Pass the whole chain: a cascade reaches only delegations that were logged.
// An empty chain, or a link without a signer, is never [NotRevoked]. If you
// hold the statements, use [Cache.CheckChain].
func (c *Cache) Check(chain ...api.Identity) Verdict {
	c.mu.RLock()
	defer c.mu.RUnlock()
	state, _ := c.state()
	verdict := Verdict{Degraded: state != CacheFresh}
	known := state != CacheClosed && len(chain) > 0
	for i, link := range chain {
		entry := c.index.find(link)
		if entry == nil {
			entry = c.index.find(api.Identity{SignerKeyHash: link.SignerKeyHash})
		}
		if entry != nil {
			verdict.Standing, verdict.Link, verdict.Entry = Revoked, i, *entry
			return verdict
		}
		known = known && !link.SignerKeyHash.IsZero()
	}
	if known {
		verdict.Standing = NotRevoked
	}
	return verdict
}

// CheckChain is [Cache.Check] for verified statements, each under all of its
// signers. Link is then a place among the statements.
func (c *Cache) CheckChain(chain ...statement.Verified) Verdict {
	var identities []api.Identity
	var places []int
	for place, link := range chain {
		signers := link.Identities()
		if len(signers) == 0 {
			signers = []api.Identity{{}}
		}
		identities, places = append(identities, signers...), append(places, slices.Repeat([]int{place}, len(signers))...)
	}
	verdict := c.Check(identities...)
	if verdict.Standing == Revoked {
		verdict.Link = places[verdict.Link]
	}
	return verdict
}

// CacheState says how far a [Cache] can be relied on.
type CacheState string

// A cache starts closed. A closed one never answers [NotRevoked].
const (
	CacheFresh    CacheState = "fresh"
	CacheDegraded CacheState = "degraded"
	CacheClosed   CacheState = "closed"
)

// CacheHealth is for a gateway's health check and metrics.
type CacheHealth struct {
	State CacheState
	// Head is what the cache holds, and Age that of its heartbeat. Both are zero at first.
	Head api.RevocationHead
	Age  time.Duration
	// Err joins the faults of the monitors whose last answer was bad, late or
	// missing. The cache can be fresh all the same.
	Err error
}

// Health reports the cache's state, and what is wrong with any monitor.
func (c *Cache) Health() CacheHealth {
	c.mu.RLock()
	defer c.mu.RUnlock()
	state, age := c.state()
	return CacheHealth{State: state, Head: c.head, Age: age, Err: errors.Join(c.faults...)}
}

// state needs c.mu.
func (c *Cache) state() (CacheState, time.Duration) {
	if c.asOf.IsZero() {
		return CacheClosed, 0
	}
	// The wall clock can be set back, and the monotonic one stops while the machine sleeps.
	now := c.now()
	age := max(now.Sub(c.asOf), time.Duration(now.UnixMilli()-c.asOf.UnixMilli())*time.Millisecond)
	switch {
	case age > c.options.ClosedAfter:
		return CacheClosed, age
	case age > c.options.DegradedAfter:
		return CacheDegraded, age
	}
	return CacheFresh, age
}

// revokedIndex finds entries in a fifth of the memory that a map keyed by
// subject takes. An entry whose hash is taken goes under the next free number.
type revokedIndex struct {
	seed    maphash.Seed
	entries map[uint64]*api.RevokedEntry
}

func newRevokedIndex() revokedIndex {
	return revokedIndex{maphash.MakeSeed(), map[uint64]*api.RevokedEntry{}}
}

func (x revokedIndex) slot(subject api.Identity) (uint64, *api.RevokedEntry) {
	for slot := maphash.Comparable(x.seed, subject); ; slot++ {
		if entry := x.entries[slot]; entry == nil || entry.Subject() == subject {
			return slot, entry
		}
	}
}

func (x revokedIndex) find(subject api.Identity) *api.RevokedEntry {
	_, entry := x.slot(subject)
	return entry
}

func (x revokedIndex) add(entry *api.RevokedEntry) {
	slot, _ := x.slot(entry.Subject())
	x.entries[slot] = entry
}
