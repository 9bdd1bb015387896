package search

import (
	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
)

var (
	// By agent, then capability: how often the one was denied the other.
	denials = index.NewTable[uint64]('Z')
	// By index, newest first: each denial that was the first of those.
	firstDenials = index.NewTable[struct{}]('W')
)

// FirstDenial is the first time that an agent was denied a capability.
type FirstDenial struct {
	api.Summary
	// Denials counts that one and all since.
	Denials uint64 `json:"denials"`
}

// FirstDenials is a page of them, newest first.
type FirstDenials struct {
	// Size is how much of the log the answer covers.
	Size    uint64        `json:"size"`
	Entries []FirstDenial `json:"entries"`
	// Next, if set, is the "before" parameter that gets the next page.
	Next uint64 `json:"next,omitzero"`
}

func denialKey(agent, capability string) index.Key { return index.Key{}.Text(agent).Text(capability) }

// noteDenial goes by the log's order, so that no date in a statement can hide it.
func noteDenial(tx *index.Tx, at uint64, r row) {
	if r.Outcome != api.OutcomeDeny || r.Twin || len(r.Capabilities) == 0 {
		return
	}
	key := denialKey(r.Agent, r.Capabilities[0])
	earlier, _ := denials.Get(tx, key)
	denials.Put(tx, key, earlier+1)
	if earlier == 0 {
		firstDenials.Put(tx, number(falling(at)), struct{}{})
	}
}

// FindFirstDenials returns up to limit of those below the index before, in a log of some size.
func FindFirstDenials(tx *index.Tx, size, before uint64, limit int) FirstDenials {
	page := FirstDenials{Size: size, Entries: []FirstDenial{}}
	page.Next = newest(tx, firstDenials, min(size, before), limit, func(s api.Summary, _ struct{}) {
		n, _ := denials.Get(tx, denialKey(s.Agent, s.Capabilities[0]))
		page.Entries = append(page.Entries, FirstDenial{s, n})
	})
	return page
}

// newest visits one page of a table that is keyed by falling index, and returns where the next starts.
func newest[V any](tx *index.Tx, table index.Table[V], before uint64, limit int, visit func(api.Summary, V)) (next uint64) {
	if before == 0 {
		return 0
	}
	for key, value := range table.Scan(tx, nil, number(falling(before-1))) {
		at := falling(key.LastNumber())
		if limit--; limit < 0 {
			return at + 1
		}
		if s, found := SummaryOf(tx, at); found {
			visit(s, value)
		}
	}
	return 0
}
