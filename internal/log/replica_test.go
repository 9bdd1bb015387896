package log

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/transparency-dev/tessera/fsck"
	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/checkpoint"
	"github.com/receiptlog/receiptlog/internal/log/logtest"
	"github.com/receiptlog/receiptlog/internal/log/tree"
)

func TestSharedStorage(t *testing.T) {
	t.Parallel()
	stores := logtest.Start(t)
	// These mostly wait for Tessera's clock, so they all run at once.
	var group sync.WaitGroup
	for name, test := range map[string]func(*testing.T, sharedLog){
		"two replicas":          testTwoReplicas,
		"wrong settings":        testWrongSettings,
		"database rolled back":  testDatabaseRollback,
		"database's root wrong": testDatabaseRoot,
		"forked checkpoint":     testForkedCheckpoint,
		"older checkpoint":      testOlderCheckpoint,
		"damaged bundle":        testDamagedBundle,
		"write cut short":       testWriteCutShort,
		"move":                  testMove,
		"move cut short":        testMoveCutShort,
	} {
		group.Go(func() { t.Run(name, func(t *testing.T) { test(t, newSharedLog(t, stores)) }) })
	}
	group.Wait()
	t.Run("restarts", func(t *testing.T) { testRestarts(t, newSharedLog(t, stores)) })
}

func testTwoReplicas(t *testing.T, s sharedLog) {
	a, b := s.start(t, Create), s.start(t, Open)
	checkLog(t, b, 0)
	grown := b.Grown()
	check(t, a.Append(t.Context(), leafRange(0, 255), func(api.TreeHead) []byte { return []byte("a stamp") }))
	<-grown
	check(t, b.Append(t.Context(), leafRange(255, 5000), nil))
	awaitSize(t, 5000, a, b)
	for _, l := range []*Log{a, b, s.start(t, Open), s.start(t, OpenReadOnly)} {
		checkLog(t, l, 5000)
	}
	// As a monitor would read it, straight from the bucket.
	check(t, fsck.New(origin, verifier, s, leafHashes, fsck.Opts{N: 2}).Check(t.Context()))
	check(t, a.Close())
	wantError(t, a.Append(t.Context(), leafRange(0, 1), nil), "closed")
}

func testWrongSettings(t *testing.T, s sharedLog) {
	refuses := func(how func(context.Context, Config) (*Log, error), change func(*Config), reason string) {
		t.Helper()
		cfg := s.Config
		cfg.Shared = new(*s.Shared)
		change(&cfg)
		_, err := how(t.Context(), cfg)
		wantError(t, err, reason)
	}
	same := func(*Config) {}
	refuses(Open, same, "holds no log")
	refuses(Create, func(c *Config) { c.Shared.Bucket = "absent" }, "the bucket exists")
	refuses(Create, func(c *Config) { c.Shared.SecretAccessKey = "wrong" }, "credentials")
	refuses(Create, func(c *Config) { c.Shared.DSN = "nonsense" }, "DSN of the form")
	s.start(t, Create)
	other := newSharedLog(t, s.stores)
	refuses(Create, same, "holds a log")
	refuses(Create, func(c *Config) { c.Shared.Prefix = other.Shared.Prefix }, "database belongs to")
	refuses(Open, func(c *Config) { c.Signer, c.Verifier = newKey(origin, "another") }, "is not signed by")
	refuses(Open, func(c *Config) { c.Verifier = nil }, "needs the verifier")
	refuses(Open, func(c *Config) { c.Shared.DSN = other.Shared.DSN }, "the database holds no log")
	other.start(t, Create)
	refuses(Open, func(c *Config) { c.Shared.DSN = other.Shared.DSN }, "database belongs to")
}

func (s sharedLog) withTenLeaves(t *testing.T) *Log {
	const size = 10
	l := s.start(t, Create)
	check(t, l.Append(t.Context(), leafRange(0, size), nil))
	awaitSize(t, size, l)
	return l
}

func testDatabaseRollback(t *testing.T, s sharedLog) {
	l := s.withTenLeaves(t)
	s.execute(t, "UPDATE SeqCoord, IntCoord, PubCoord SET next = 4, seq = 4, size = 4")
	wantError(t, l.Append(t.Context(), leafRange(20, 40), nil), "rolled back")
	wantStopped(t, l, "counts 4 leaves", "successor")
	_, err := Open(t.Context(), s.Config)
	wantError(t, err, "rolled back")
	checkLog(t, s.start(t, OpenReadOnly), 10)
}

func testDatabaseRoot(t *testing.T, s sharedLog) {
	l := s.withTenLeaves(t)
	s.execute(t, "UPDATE IntCoord, PubCoord SET rootHash = REPEAT('x', 32), size = 0")
	awaitStop(t, l, "does not give the root")
	checkLog(t, s.start(t, OpenReadOnly), 10)
}

func signedBy(key note.Signer, head api.TreeHead) []byte {
	return must(note.Sign(&note.Note{Text: head.Text()}, key))
}

func testForkedCheckpoint(t *testing.T, s sharedLog) {
	l := s.withTenLeaves(t)
	fork := must(tree.FromEdge(nil, origin, 0, nil)).Extend(leafRange(100, 112)...)
	for r := range tree.Resources(0, 12) {
		s.put(t, r.Path(), must(fork.Read(t.Context(), r)))
	}
	s.put(t, "checkpoint", signedBy(signer, fork.Head()))
	awaitStop(t, l, "does not extend")
	if !errors.Is(l.Err(), checkpoint.ErrFork) || l.Head().Size != 10 {
		t.Fatalf("the log is at %d with %v", l.Head().Size, l.Err())
	}
}

func testOlderCheckpoint(t *testing.T, s sharedLog) {
	l := s.withTenLeaves(t)
	w := l.writer.(*replica)
	eventually(t, "the database knows of the checkpoint", func() bool { return must(w.progress(t.Context())).Published == 10 })
	check(t, l.Close())
	s.put(t, "checkpoint", signedBy(signer, emptyHead(origin)))

	late := s.start(t, Open)
	if beat, _, err := late.Heartbeat(t.Context(), time.Now()); err == nil && beat.Size < 10 {
		t.Fatalf("a heartbeat vouches for size %d, after 10 were acknowledged", beat.Size)
	}
	check(t, late.Append(t.Context(), leafRange(10, 11), nil))
	awaitSize(t, 11, late)
	checkLog(t, late, 11)
}

func testDamagedBundle(t *testing.T, s sharedLog) {
	l := s.withTenLeaves(t)
	s.put(t, "tile/entries/000.p/10", tree.AppendBundle(nil, leafRange(1, 11)))
	_, err := Open(t.Context(), s.Config)
	wantError(t, err, "tile/entries/000.p/10", "disagree")
	check(t, l.Append(t.Context(), leafRange(10, 11), nil))
	awaitStop(t, l, "tile/entries/000.p/11")
	if head := must(l.writer.(*replica).bucket.head(t.Context())); head.Size != 10 {
		t.Fatalf("size %d was published over a damaged bundle", head.Size)
	}
}

// A replica that dies while it integrates leaves objects that the next writes again.
func testWriteCutShort(t *testing.T, s sharedLog) {
	l := s.withTenLeaves(t)
	s.put(t, "tile/entries/000", tree.AppendBundle(nil, leafRange(0, 256)))
	check(t, l.Append(t.Context(), leafRange(10, 300), nil))
	awaitSize(t, 300, l)
	checkLog(t, l, 300)
	eventually(t, "the partial bundles are collected", func() bool {
		return !must(l.writer.(*replica).bucket.Holds(t.Context(), "tile/entries/000.p"))
	})
}

func testMove(t *testing.T, s sharedLog) {
	source := open(t, emptyDir(t))
	grow(t, source, 700, 90)
	before := must(source.Checkpoint(t.Context(), 333))
	s.Dir = copyDir(t, filepath.Dir(string(source.writer.(*local).tiles))) // all still in the journal

	taken := newSharedLog(t, s.stores)
	taken.start(t, Create)
	taken.Dir = s.Dir
	_, err := Move(t.Context(), taken.Config)
	wantError(t, err, "holds a log")

	if head := must(Move(t.Context(), s.Config)); head != source.Head() {
		t.Fatalf("moved %v, want %v", head, source.Head())
	}
	l := s.start(t, Open)
	check(t, l.Append(t.Context(), leafRange(700, 800), nil))
	awaitSize(t, 800, l)
	checkLog(t, l, 800)
	check(t, fsck.New(origin, verifier, s, leafHashes, fsck.Opts{N: 2}).Check(t.Context()))
	if must(l.Checkpoint(t.Context(), 333)) != before {
		t.Fatal("an old checkpoint changed")
	}

	_, err = Open(t.Context(), config(s.Dir))
	wantError(t, err, "has moved")
	second := newSharedLog(t, s.stores)
	second.Dir = s.Dir
	_, err = Move(t.Context(), second.Config)
	wantError(t, err, "moved already")
	checkLog(t, must(OpenReadOnly(t.Context(), config(s.Dir))), 700)
}

func testMoveCutShort(t *testing.T, s sharedLog) {
	s.Dir = closedDir(t, 512)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			if _, err := os.Stat(filepath.Join(s.Dir, movingName)); err == nil {
				cancel()
			}
		}
	}()
	_, err := Move(ctx, s.Config)
	wantError(t, err, "run the same move again")
	_, err = Open(t.Context(), s.Config)
	wantError(t, err, "holds no log")
	_, err = Open(t.Context(), config(s.Dir))
	wantError(t, err, "has moved")
	elsewhere := newSharedLog(t, s.stores)
	elsewhere.Dir = s.Dir
	_, err = Move(t.Context(), elsewhere.Config)
	wantError(t, err, "another place")

	must(Move(t.Context(), s.Config))
	checkLog(t, s.start(t, Open), 512)
}

// testRestarts keeps two replicas busy while each store goes away and comes back.
func testRestarts(t *testing.T, s sharedLog) {
	replicas := []*Log{s.start(t, Create), s.start(t, Open)}
	var (
		mu        sync.Mutex
		sequenced [][]byte
		heads     []api.TreeHead
		writers   sync.WaitGroup
	)
	ctx, cancel := context.WithCancel(t.Context())
	defer writers.Wait()
	defer cancel()
	for n, l := range replicas {
		writers.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				leaves := [][]byte{fmt.Appendf(nil, "%d of replica %d", i, n)}
				err := l.Append(context.WithoutCancel(ctx), leaves, nil)
				mu.Lock()
				if heads = append(heads, l.Head()); err == nil {
					sequenced = append(sequenced, leaves...)
				}
				mu.Unlock()
				if err != nil && !errors.Is(err, ErrBusy) {
					t.Errorf("append: %v", err)
					return
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	awaitSize(t, 1, replicas...)
	for _, server := range []*logtest.Server{s.stores.Database, s.stores.Objects} {
		server.Stop()
		stopped := time.Now()
		check(t, replicas[0].Err())
		_ = replicas[0].writer.(*replica).poll(t.Context())
		if beat, _, err := replicas[0].Heartbeat(t.Context(), time.Now()); err != nil || beat.Time.After(stopped) {
			t.Fatalf("with a store down since %v, the heartbeat is %v, %v", stopped, beat.Time, err)
		}
		if down := time.Since(stopped); replicas[0].PublicationLag() < down {
			t.Fatalf("with a store down for %v, the lag is %v", down, replicas[0].PublicationLag())
		}
		server.Start(t)
		awaitSize(t, replicas[0].Head().Size+1, replicas...)
		eventually(t, "the lag shrinks", func() bool { return replicas[0].PublicationLag() < time.Since(stopped)-time.Millisecond })
		eventually(t, "the heartbeat moves on", func() bool {
			beat, _, _ := replicas[0].Heartbeat(t.Context(), time.Now())
			return beat.Time.After(stopped)
		})
	}
	cancel()
	writers.Wait()

	size := must(replicas[0].writer.(*replica).progress(t.Context())).Sequenced
	awaitSize(t, size, replicas...)
	leaves := must(s.start(t, OpenReadOnly).Leaves(t.Context(), 0, size))
	checkLeavesOf(t, replicas[0], leaves)
	checkLeavesOf(t, replicas[1], leaves)
	ref := newReference(leaves)
	for _, head := range heads {
		if head != ref.head(head.Size) {
			t.Fatalf("a replica had the head %v, which is not in the final log", head)
		}
	}
	for _, leaf := range sequenced {
		if !slices.ContainsFunc(leaves, func(l []byte) bool { return bytes.Equal(l, leaf) }) {
			t.Fatalf("%q is lost", leaf)
		}
	}
}
