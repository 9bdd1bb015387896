package index

import "errors"

// marks shows updates that are lost from the middle of the index's history. Pebble
// takes damage at the end of its manifest for a write that was cut short, forgets
// a table, and then replays the later updates over the gap.
//
// The first update leaves row 0, and each replaces the row of the one before with
// its own. So a gap either takes row 0 with it, or leaves a row undeleted.
var marks = NewTable[struct{}](UpdateMarks)

// countUpdates returns the number of the last update, if none before it is missing.
func countUpdates(tx *Tx) (uint64, error) {
	var found []uint64
	for key := range marks.Scan(tx, nil, nil) {
		found = append(found, key.LastNumber())
	}
	switch {
	case len(found) == 0:
		return 0, nil
	case len(found) == 2 && found[0] == 0:
		return found[1], nil
	}
	return 0, errors.New("some of its updates are missing")
}

func markUpdate(tx *Tx, number uint64) {
	if number == 1 {
		marks.Put(tx, NumberKey(0), struct{}{})
	} else {
		marks.Delete(tx, NumberKey(number-1))
	}
	marks.Put(tx, NumberKey(number), struct{}{})
}
