package search

import (
	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
)

// Page is one page of a list, newest first.
type Page[T any] struct {
	// Size is the number of leaves that the answer takes into account.
	Size    uint64 `json:"size"`
	Entries []T    `json:"entries"`
	// Next, if set, is the "before" parameter that gets the next page.
	Next uint64 `json:"next,omitzero"`
}

func newPage[T any](size uint64) Page[T] { return Page[T]{Size: size, Entries: []T{}} }

// listNewest returns a page of a table that is keyed by [newestFirst] leaf index: up to
// limit rows with an index below before. describe turns a row and its statement into an
// item, or returns false to leave it out.
func listNewest[Row, T any](tx *index.Tx, table index.Table[Row], size, before uint64, limit int, describe func(api.Summary, Row) (T, bool)) Page[T] {
	page := newPage[T](size)
	before = min(before, size)
	if before == 0 {
		return page
	}
	scanned := 0
	for key, value := range table.Scan(tx, nil, index.NumberKey(newestFirst(before-1))) {
		at := newestFirst(key.LastNumber())
		if scanned++; len(page.Entries) == limit || scanned > rowsPerPage {
			page.Next = at + 1
			break
		}
		s, found := SummaryOf(tx, at)
		if !found {
			continue
		}
		if item, listed := describe(s, value); listed {
			page.Entries = append(page.Entries, item)
		}
	}
	return page
}
