package index

import (
	"log/slog"
	"maps"
	"testing"
)

func TestAmongFindsWhatGetFinds(t *testing.T) {
	t.Parallel()
	db, err := Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	table, neighbour := Table[uint64]{Children}, Table[uint64]{Children + 1}
	var keys []Key
	for _, n := range []uint64{0, 1, 1, 2, 3, 6, 7, 9, 10} {
		keys = append(keys, NumberKey(n))
	}
	err = db.Update(func(tx *Tx) error {
		for _, n := range []uint64{1, 3, 4, 5, 7} {
			table.Put(tx, NumberKey(n), 10*n)
		}
		neighbour.Put(tx, NumberKey(10), 1)
		if got, want := maps.Collect(table.Among(tx, keys)), (map[int]uint64{1: 10, 2: 10, 4: 30, 6: 70}); !maps.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
