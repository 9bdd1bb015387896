package log

import (
	"maps"
	"os"
	"path/filepath"
	"testing"
)

func TestCheckNamesEachDamagedFile(t *testing.T) {
	t.Parallel()
	dir := closedDir(t, 1400)
	tiles := tileDir(filepath.Join(dir, tilesName))
	flipBit(t, tiles.path("tile/entries/000"), -1)
	flipBit(t, tiles.path("tile/0/001"), 100)
	check(t, os.Remove(tiles.path("tile/entries/002")))
	check(t, os.Truncate(tiles.path("tile/entries/003"), 100))
	flipBit(t, tiles.path("tile/1/000.p/5"), 0)

	before := files(t, dir)
	wantError(t, errorOf(Check(t.Context(), dir)),
		"tile/entries/000 holds a leaf 255 that", "tile/0/001 does not match", "tile/entries/002 is missing",
		"tile/entries/003 is not a bundle", "put back each file", "tile/1/000.p/5 differs")
	if !maps.Equal(files(t, dir), before) {
		t.Fatal("Check changed the directory")
	}
}
