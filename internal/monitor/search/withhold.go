package search

import "github.com/receiptlog/receiptlog/internal/index"

// withhold takes a statement out of every result and every count. now is the index of the leaf that asks for it.
func withhold(tx *index.Tx, at, now uint64) {
	entries := readEntries(tx, at, at+1)
	rows.Delete(tx, index.NumberKey(at))
	if len(entries) > 0 && columns.Has(tx, columnKey(at/blockSize, logClock)) {
		removeFromPostings(tx, &entries[0])
		removeFromTrends(tx, &entries[0])
	}
	if len(entries) > 0 {
		forgetDenial(tx, &entries[0], now)
	}
}
