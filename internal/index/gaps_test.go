package index

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

var gapRows = NewTable[bool](Findings)

func TestADamagedManifestLeavesNoGap(t *testing.T) {
	t.Parallel()
	logger := slog.New(slog.DiscardHandler)
	sure := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// Each start turns the update before it into a table, and the last stays in the write-ahead log.
	for _, updates := range []uint64{2, 3} {
		dir := t.TempDir()
		for n := range updates {
			db, err := Open(dir, logger)
			sure(err)
			sure(db.Update(func(tx *Tx) error { gapRows.Put(tx, NumberKey(n), true); return nil }))
			sure(db.Close())
		}
		manifests, err := filepath.Glob(filepath.Join(dir, "MANIFEST-*"))
		sure(err)
		manifest, err := os.ReadFile(slices.Max(manifests))
		sure(err)
		manifest[len(manifest)-1] ^= 1
		sure(os.WriteFile(slices.Max(manifests), manifest, 0o600))
		if _, err := Open(dir, logger); !errors.Is(err, ErrDamaged) {
			t.Errorf("after %d updates, with a table forgotten, Open returned %v", updates, err)
		}
	}
}
