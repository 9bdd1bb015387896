package search

import "github.com/receiptlog/receiptlog/internal/index"

// searchSealed searches the sealed blocks below before, newest first. It visits only
// the blocks that have the first term, and intersects that term's bitmap with the
// other conditions.
func (f *finder) searchSealed(before uint64) {
	if before == 0 {
		return
	}
	first, others := f.terms[0], f.terms[1:]
	termCursors := make([]cursor[posting], len(others))
	timeCursors := make([]cursor[column], len(f.periods))
	for i, t := range others {
		termCursors[i] = cursor[posting]{tx: f.tx, table: postings, prefix: index.Key{}.Text(t.value)}
		defer termCursors[i].close()
	}
	for i, p := range f.periods {
		timeCursors[i] = cursor[column]{tx: f.tx, table: columns, prefix: index.NumberKey(uint64(p.clock))}
		defer timeCursors[i].close()
	}
	issuerCursors := make([]cursor[posting], len(f.audience))
	for i, issuer := range f.audience {
		issuerCursors[i] = cursor[posting]{tx: f.tx, table: postings, prefix: index.Key{}.Text(issuer)}
		defer issuerCursors[i].close()
	}
	visited := 0
	for key, p := range postings.Scan(f.tx, index.Key{}.Text(first.value), postingKey(first.value, (before-1)/blockSize)) {
		block, found := newestFirst(key.LastNumber()), p.of(first.field)
		visited++
		if visited > blocksPerPage {
			f.page.Next = (block + 1) * blockSize
			return
		}
		if len(issuerCursors) > 0 {
			var readable bitmap
			for i := range issuerCursors {
				readable.or(issuerCursors[i].at(block).of(byIssuer))
			}
			found.and(readable)
		}
		for i := 0; i < len(others) && !found.empty(); i++ {
			found.and(termCursors[i].at(block).of(others[i].field))
		}
		for i := 0; i < len(timeCursors) && !found.empty(); i++ {
			found = f.periods[i].narrow(found, timeCursors[i].at(block))
		}
		if !found.empty() && !f.addBlock(block, found, before) {
			return
		}
	}
}

// narrow returns the leaves of found whose times are within the period.
func (p period) narrow(found bitmap, times column) bitmap {
	switch {
	case times.Latest == 0 || times.Latest < p.since || times.Earliest >= p.until:
		return bitmap{}
	case p.contains(times.Earliest) && p.contains(times.Latest):
		return found
	}
	for offset := range found.offsets() {
		if !p.contains(times.at(offset)) {
			found.clear(offset)
		}
	}
	return found
}

// addBlock adds the leaves of found that have an index below before.
func (f *finder) addBlock(block uint64, found bitmap, before uint64) bool {
	if f.countOnly {
		for offset := range found.offsets() {
			if block*blockSize+offset < before {
				f.count++
			}
		}
		return true
	}
	logged, ok := columns.Get(f.tx, columnKey(block, logClock))
	if !ok {
		return false
	}
	for offset := range found.offsets() {
		e := entry{index: block*blockSize + offset, logged: logged.at(offset)}
		if e.index >= before {
			continue
		}
		e.row, ok = rows.Get(f.tx, index.NumberKey(e.index))
		if ok && !f.add(&e) { // It may have been withheld since the scan began.
			return false
		}
	}
	return true
}
