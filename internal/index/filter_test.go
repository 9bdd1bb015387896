package index

import (
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2"
)

func TestTheFilterHidesNoRow(t *testing.T) {
	t.Parallel()
	table := Table[bool]{Statements}
	db, err := Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	const each = 1000
	var rows uint64
	addRows := func() {
		err := db.Update(func(tx *Tx) error {
			for end := rows + each; rows < end; rows++ {
				if table.Put(tx, NumberKey(rows), true); !table.Has(tx, NumberKey(rows)) {
					t.Fatalf("an update does not see its own row %d", rows)
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	check := func(when string, wantInUse bool) {
		excluded := 0
		for n := range rows + each {
			key := NumberKey(n)
			if found := table.Has(&Tx{reader: db.pebble, filter: db.filter}, key); found != (n < rows) {
				t.Fatalf("%s, row %d of %d is found: %t", when, n, rows, found)
			}
			if db.filter.excludes(table.key(key)) {
				excluded++
			}
		}
		if (excluded > each*9/10) != wantInUse {
			t.Errorf("%s, the filter excludes %d of %d missing keys", when, excluded, each)
		}
	}
	addRows()

	// From here on the test loads the filter itself, as Open does in the background.
	close(db.closing)
	db.workers.Wait()
	defer db.pebble.Close()
	db.filter = newKeyFilter()
	addRows()
	check("before the load", false)
	db.filter.load(db.pebble, db.closing)
	check("after a load that was stopped", false)
	db.filter.load(&interruptedReader{db.pebble, addRows}, nil)
	check("after a load with updates in between", true)
	addRows()
	check("after a later update", true)
}

// An interruptedReader calls interrupt once it has opened an iterator, which so misses what that adds.
type interruptedReader struct {
	pebble.Reader
	interrupt func()
}

func (r *interruptedReader) NewIter(options *pebble.IterOptions) (*pebble.Iterator, error) {
	defer r.interrupt()
	return r.Reader.NewIter(options)
}
