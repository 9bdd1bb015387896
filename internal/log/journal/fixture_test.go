package journal

import (
	"os"
	"testing"
)

// testdata/filler-v1 is a journal as a power cut left it: five commits, part of
// a sixth, and then filler. Never change it. A new format gets a new folder.
func TestOpensFillerVersion1(t *testing.T) {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/filler-v1")))
	want := emptyTree().Extend([]byte("leaf 0"), []byte("leaf 1"), []byte("leaf 2"), []byte("leaf 3"), []byte("leaf 4"))
	found := must(Read(t.Context(), dir, noTiles))
	if found.Tree.Head() != want.Head() {
		t.Fatalf("read %v, want %v", found.Tree.Head(), want.Head())
	}

	j, leaf := must(found.Resume(Options{})), []byte("a later leaf")
	want = want.Extend(leaf)
	check(t, j.Append(found.Tree, [][]byte{leaf}, want.Head()))
	check(t, j.Close())
	if head := must(Read(t.Context(), dir, noTiles)).Tree.Head(); head != want.Head() {
		t.Fatalf("after another commit, read %v, want %v", head, want.Head())
	}
}
