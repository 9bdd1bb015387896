package log

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/receiptlog/receiptlog/api"
)

func TestAgreesWithOtherImplementations(t *testing.T) {
	t.Parallel()
	for _, size := range []uint64{0, 1, 255, 256, 257, 65536 + 300} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			dir := emptyDir(t)
			l := open(t, dir)
			grow(t, l, size, size/7+1)
			checkLog(t, l, size)
			killed := copyDir(t, dir)
			publish(t, l)
			checkLog(t, l, size)
			check(t, l.Close())
			checkStoredTiles(t, dir, size)
			if head := must(Check(t.Context(), dir)); head != l.Head() {
				t.Fatalf("Check found %v, want %v", head, l.Head())
			}

			checkLog(t, open(t, killed), size)
			l = open(t, dir)
			checkLog(t, l, size)
			grow(t, l, size+2, 1)
			checkLog(t, l, size+2)
			check(t, l.Close())
			checkStoredTiles(t, dir, size+2)
		})
	}
}

func TestSealIsOneMoreLeafOfTheCommit(t *testing.T) {
	t.Parallel()
	l := open(t, emptyDir(t))
	want := leafRange(0, 3)
	sealed := newReference(want).head(3)
	check(t, l.Append(t.Context(), want, func(head api.TreeHead) []byte {
		if _, err := l.Checkpoint(t.Context(), head.Size); head != sealed || !errors.Is(err, ErrNotFound) {
			t.Errorf("seal got %v, and signing it before the sync gave %v", head, err)
		}
		return []byte(head.Text())
	}))
	check(t, l.Append(t.Context(), nil, func(api.TreeHead) []byte { return []byte("a seal alone") }))
	check(t, l.Append(t.Context(), nil, func(api.TreeHead) []byte { return nil }))
	checkLeavesOf(t, l, append(want, []byte(sealed.Text()), []byte("a seal alone")))
}

func TestLeafLengths(t *testing.T) {
	t.Parallel()
	dir := emptyDir(t)
	l := open(t, dir)
	long := make([]byte, api.MaxLeafBytes+1)
	wantError(t, l.Append(t.Context(), [][]byte{{1}, long}, nil), "the limit is 65535")
	wantError(t, l.Append(t.Context(), [][]byte{{2}}, func(api.TreeHead) []byte { return long }), "the limit is 65535")

	leaves := append([][]byte{{}, long[1:]}, leafRange(2, 256)...)
	leaves = append(leaves, []byte{})
	check(t, l.Append(t.Context(), leaves, nil))
	check(t, l.Close())
	checkStoredTiles(t, dir, 257)
	checkLeavesOf(t, open(t, dir), leaves)
}

func TestAppendKeepsItsOwnCopy(t *testing.T) {
	t.Parallel()
	l, leaves := open(t, emptyDir(t)), leafRange(0, 1)
	check(t, l.Append(t.Context(), leaves, nil))
	clear(leaves[0])
	checkLog(t, l, 1)
}

func TestServesNothingBeyondTheHead(t *testing.T) {
	t.Parallel()
	l, ctx := open(t, emptyDir(t)), t.Context()
	grow(t, l, 257, 257)
	for name, err := range map[string]error{
		"head":            errorOf(l.HeadAt(ctx, 258)),
		"checkpoint":      errorOf(l.Checkpoint(ctx, math.MaxUint64)),
		"leaves":          errorOf(l.Leaves(ctx, 250, 258)),
		"leaf in proof":   errorOf(l.InclusionProof(ctx, 5, 5)),
		"size of proof":   errorOf(l.InclusionProof(ctx, 0, 258)),
		"consistency":     errorOf(l.ConsistencyProof(ctx, 1, 258)),
		"wide tile":       errorOf(l.Tile(ctx, 0, 1, 2)),
		"wide upper tile": errorOf(l.Tile(ctx, 1, 0, 2)),
		"high tile":       errorOf(l.Tile(ctx, math.MaxUint64, 0, 1)),
		"empty tile":      errorOf(l.Tile(ctx, 0, 0, 0)),
		"far bundle":      errorOf(l.Bundle(ctx, 1<<56, 1)),
		"too wide bundle": errorOf(l.Bundle(ctx, 0, 257)),
	} {
		if !errors.Is(err, ErrNotFound) {
			t.Errorf("%s: got %v, want ErrNotFound", name, err)
		}
	}
	if errorOf(l.Leaves(ctx, 2, 1)) == nil || errorOf(l.ConsistencyProof(ctx, 2, 1)) == nil {
		t.Error("a range that runs backwards was served")
	}
	check(t, l.Err())
}

func TestBusyWhileTheTilesAreBehind(t *testing.T) {
	t.Parallel()
	stalled := make(chan struct{})
	tuning := testTuning()
	tuning.maxBacklog = 50_000
	tuning.journal.Intercept = func(op, _ string, do func() error) error {
		if op == "remove" {
			<-stalled
		}
		return do()
	}
	l := openWith(t, emptyDir(t), tuning)
	var err error
	for at := uint64(0); err == nil && at < 10_000; at += 200 {
		err = l.Append(t.Context(), leafRange(at, at+200), nil)
		time.Sleep(time.Millisecond)
	}
	close(stalled)
	if !errors.Is(err, ErrBusy) {
		t.Fatalf("got %v, want ErrBusy", err)
	}
	publish(t, l)
	size := l.Head().Size + 1
	grow(t, l, size, 1)
	checkLog(t, l, size)
}

func TestReadersBesideTheWriter(t *testing.T) {
	t.Parallel()
	const size = 1500
	tuning := testTuning()
	tuning.publishInterval = time.Millisecond
	l, ref := openWith(t, emptyDir(t), tuning), newReference(leafRange(0, size))
	var readers sync.WaitGroup
	defer readers.Wait()
	for range 3 {
		readers.Go(func() {
			for grown := l.Grown(); ; grown = l.Grown() {
				beat, _, err := l.Heartbeat(t.Context(), time.Now())
				path, proofErr := l.ConsistencyProof(t.Context(), beat.Size/2, beat.Size)
				if err = errors.Join(err, proofErr); err != nil || beat.TreeHead != ref.head(beat.Size) ||
					beat.Size > 1 && !sameProof(path, must(tlog.ProveTree(int64(beat.Size), int64(beat.Size/2), ref))) {
					t.Errorf("the heartbeat %v or its proof is wrong: %v", beat, err)
					return
				}
				if beat.Size == size {
					return
				}
				<-grown
			}
		})
	}
	grow(t, l, size, 7)
}

func TestPublishingLeavesOneCopy(t *testing.T) {
	t.Parallel()
	dir := emptyDir(t)
	l := open(t, dir)
	for size := uint64(200); size <= 1000; size += 200 {
		grow(t, l, size, 100)
		publish(t, l)
	}
	partials := must(fs.Glob(os.DirFS(filepath.Join(dir, tilesName, "tile")), "[0e]*/*.p"))
	if want := []string{"0/003.p", "entries/003.p"}; !slices.Equal(partials, want) {
		t.Errorf("the partial files are in %v, want %v", partials, want)
	}
	if held, kept := l.tree().Held(), segments(dir); held != 768 || len(kept) != 3 {
		t.Errorf("memory holds the leaves from %d, and the journal is %v", held, kept)
	}
}
