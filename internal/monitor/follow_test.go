package monitor_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/verify"
	"github.com/receiptlog/receiptlog/internal/log/tree"
	"github.com/receiptlog/receiptlog/internal/logd"
	"github.com/receiptlog/receiptlog/internal/monitor"
	"github.com/receiptlog/receiptlog/internal/monitor/mirror"
	"github.com/receiptlog/receiptlog/internal/testkit/logdtest"
	"github.com/receiptlog/receiptlog/internal/testkit/monitortest"
	"github.com/receiptlog/receiptlog/internal/testkit/scenario"
)

func wantFindings(t *testing.T, m *monitortest.Monitor, want map[api.FindingCode][]uint64) {
	t.Helper()
	if got := logFindings(m); !maps.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got the findings %v, want %v: %+v", got, want, m.Findings())
	}
}

func TestFollowsThroughTheEdgesOfTiles(t *testing.T) {
	t.Parallel()
	f := newFakeLog(t, logd.Config{})
	m := f.follow(monitor.Config{})
	leaves := slices.Concat([][]byte{f.policy}, fillerLeaves())
	var earlier []string
	for _, size := range []uint64{0, 1, 255, 256, 257} {
		f.add(leaves[f.head().Size:size]...)
		if head := m.CatchUp(); head.Heartbeat.TreeHead != f.head() {
			t.Fatalf("the head is at %v, and the log at %v", head.Heartbeat, f.head())
		}
		m.Restart()
		wantStatus(t, m.Monitor, api.Identity{SignerKeyHash: user.Key.Public().Hash()}, api.StatusActive)
		earlier = append(earlier, f.checkpoint())
		for _, checkpoint := range earlier {
			if answer := must(m.Check(t.Context(), checkpoint)); answer.Result != api.GossipConsistent {
				t.Fatalf("at size %d, an honest checkpoint is %s:\n%s", size, answer.Result, checkpoint)
			}
		}
	}
	wantFindings(t, m.Monitor, nil)
}

func TestNoDamagedTileOrBundleGetsIn(t *testing.T) {
	t.Parallel()
	f := newFakeLog(t, logd.Config{})
	verifier, source := must(verify.New(f.log.Trust)), must(mirror.NewSource(f.url, ""))
	// The last two sizes are large enough that the mirror reads the hash tiles first.
	for _, size := range []int{1, 255, 256, 257, 513, 2305, 65537} {
		leaves := make([][]byte, size)
		for i := range leaves {
			leaves[i] = fmt.Append(nil, "leaf ", i)
		}
		f.rewrite(leaves...)
		for r := range tree.Resources(0, uint64(size)) {
			// Of the largest tree, the first resource of each level stands for the rest.
			if size > 1<<16 && r.Index > 0 {
				continue
			}
			f.withLock(func() { f.damaged = r.Path() })
			copied := must(mirror.Open(t.Context(), filepath.Join(t.TempDir(), "mirror"), verifier))
			err := copied.Advance(t.Context(), source, f.head(), f.checkpoint(), func(uint64) {})
			leaf, blamed := errors.AsType[*mirror.LeafError](err)
			switch {
			case r.Level == tree.Entries && (!blamed || leaf.Index != r.Index*tree.Width+uint64(r.Width)-1):
				t.Errorf("size %d, %s: got %v", size, r.Path(), err)
			case r.Level != tree.Entries && (blamed || err == nil && size >= 2305):
				t.Errorf("size %d, %s: got %v", size, r.Path(), err)
			case err != nil && copied.Head().Size != 0:
				t.Errorf("size %d, %s: the mirror moved", size, r.Path())
			case err == nil && !slices.EqualFunc(must(copied.Leaves(t.Context(), 0, uint64(size))), leaves, bytes.Equal):
				t.Errorf("size %d, %s: the mirror holds other leaves", size, r.Path())
			}
		}
	}
}

func TestFlippedBitIsNamedAndIsNoFork(t *testing.T) {
	t.Parallel()
	f := newFakeLog(t, logd.Config{})
	f.add(slices.Concat([][]byte{f.policy}, fillerLeaves()[:260])...)
	f.damaged = "tile/entries/000"
	m := f.follow(monitor.Config{})
	m.Await("the cause", func() bool { return strings.Contains(m.Status().Reason, "leaf 255") })
	wantFindings(t, m.Monitor, map[api.FindingCode][]uint64{api.FindingDamagedLeaf: {255}})
	if status := m.Status(); status.State != api.MonitorStale || status.Size != 0 {
		t.Errorf("got %+v", status)
	}
	f.withLock(func() { f.damaged = "" })
	m.CatchUp()
	m.AwaitState(api.MonitorOK)
}

func TestInvalidLeafHasNoEffect(t *testing.T) {
	t.Parallel()
	f := newFakeLog(t, logd.Config{})
	root := receipt(user)
	altered := bytes.Replace(root.Revoke(user, "done", true).Leaf, []byte("done"), []byte("gone"), 1)
	f.add(f.policy, root.Leaf, altered, []byte("not a statement"), nil)
	m := f.follow(monitor.Config{})
	m.CatchUp()
	wantStatus(t, m.Monitor, identity(root.Statement), api.StatusActive)
	wantFindings(t, m.Monitor, map[api.FindingCode][]uint64{api.FindingInvalidLeaf: {2, 3, 4}})
}

func TestIdleLogStaysOK(t *testing.T) {
	t.Parallel()
	var c clock
	log := logdtest.Start(t, logd.Config{Now: c.now})
	m := monitortest.Start(t, log, monitor.Config{StaleAfter: 200 * time.Millisecond})
	first := m.CatchUp()
	for range 5 {
		c.pass(3 * time.Hour)
		jumped := c.now()
		m.Await("a new heartbeat", func() bool { status := m.Status(); return status.Time.After(jumped) && status.State == api.MonitorOK })
	}
	if last := m.CatchUp(); last.Heartbeat.TreeHead != first.Heartbeat.TreeHead {
		t.Errorf("the log grew from %v to %v", first.Heartbeat, last.Heartbeat)
	}
	wantFindings(t, m, nil)
}

func wantStale(t *testing.T, m *monitortest.Monitor, reason string) {
	t.Helper()
	m.Await("the reason "+reason, func() bool { return strings.Contains(m.Status().Reason, reason) })
	health, err := http.Get(m.URL + "/healthz")
	check(err)
	defer health.Body.Close()
	if status := m.Status(); status.State != api.MonitorStale || len(status.Evidence) > 0 || health.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("got %+v, and the health %s", status, health.Status)
	}
}

func TestSilenceIsStaleAndNeverAFork(t *testing.T) {
	t.Parallel()
	key := api.Identity{SignerKeyHash: user.Key.Public().Hash()}
	t.Run("never reached", func(t *testing.T) {
		t.Parallel()
		log := logdtest.Start(t, logd.Config{})
		log.Stop()
		m := monitortest.Start(t, log, monitor.Config{})
		wantStale(t, m, "not yet caught up with a heartbeat of the log: ")
		if _, err := clientOf(m).Status(t.Context(), key, time.Hour); api.CodeOf(err) != api.CodeUnavailable {
			t.Errorf("got %v", err)
		}
		log.Restart()
		m.AwaitState(api.MonitorOK)
	})
	t.Run("frozen", func(t *testing.T) {
		t.Parallel()
		f := newFakeLog(t, logd.Config{})
		root := receipt(user)
		f.frozen = time.Now().Add(-2 * time.Hour)
		f.add(f.policy, root.Leaf, root.Revoke(user, "", false).Leaf)
		m := f.follow(monitor.Config{})
		wantStale(t, m.Monitor, "the last heartbeat")
		wantStatus(t, m.Monitor, identity(root.Statement), api.StatusRevoked)
		if _, err := clientOf(m.Monitor).Status(t.Context(), key, time.Hour); !errors.Is(err, verify.ErrStale) {
			t.Errorf("got %v", err)
		}
	})
	t.Run("dated ahead", func(t *testing.T) {
		t.Parallel()
		f := newFakeLog(t, logd.Config{})
		f.frozen = time.Now().Add(time.Hour)
		wantStale(t, f.follow(monitor.Config{}).Monitor, "ahead of this machine's clock")
	})
	t.Run("anchored and not published", func(t *testing.T) {
		t.Parallel()
		var c clock
		f := newFakeLog(t, logd.Config{Now: c.now})
		f.add(f.policy, fillerLeaves()[0])
		private := f.checkpoint()
		f.rewrite(f.policy)
		m := f.follow(monitor.Config{})
		m.CatchUp()
		if answer := must(m.Check(t.Context(), private)); answer.Result != api.GossipPending {
			t.Fatalf("got %+v", answer)
		}
		m.Restart()
		c.pass(2 * time.Minute)
		wantStale(t, m.Monitor, "has not published")
		f.add(fillerLeaves()[0])
		m.AwaitState(api.MonitorOK)
	})
}

// The parts of a monitor's directory are written one after another, so a crash leaves some behind the others.
func TestResumesWithNoGapAndNoRepeat(t *testing.T) {
	t.Parallel()
	f := newFakeLog(t, logd.Config{})
	f.add(f.policy)
	m := f.follow(monitor.Config{})
	revokeThree := func() (dir string) {
		for range 3 {
			root := receipt(user)
			f.add(root.Leaf, root.Delegate(readMail).Leaf, root.Revoke(user, "", true).Leaf)
		}
		m.CatchUp()
		m.Stop()
		dir = t.TempDir()
		check(os.CopyFS(dir, os.DirFS(m.Config.Dir)))
		m.Restart()
		return dir
	}
	early, late := revokeThree(), revokeThree()
	want := monitortest.Get[api.Deltas](m.Monitor, "/v1/revocations/deltas")
	if len(want.Deltas) != 6 {
		t.Fatalf("got %+v", want.Deltas)
	}
	for name, behind := range map[string][]string{
		"after the tiles":      {"mirror/checkpoint", "index", "heartbeat"},
		"after the checkpoint": {"index", "heartbeat"},
		"after the index":      {"heartbeat"},
		"with the index lost":  {"index"},
		"with no index":        nil,
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			check(os.CopyFS(dir, os.DirFS(late)))
			if behind == nil {
				check(os.RemoveAll(filepath.Join(dir, "index")))
			}
			for _, part := range behind {
				check(os.RemoveAll(filepath.Join(dir, part)))
				if part == "index" {
					check(os.CopyFS(filepath.Join(dir, part), os.DirFS(filepath.Join(early, part))))
				} else {
					check(os.WriteFile(filepath.Join(dir, part), must(os.ReadFile(filepath.Join(early, part))), 0o644))
				}
			}
			resumed := f.follow(monitor.Config{Dir: dir})
			resumed.CatchUp()
			if got := monitortest.Get[api.Deltas](resumed.Monitor, "/v1/revocations/deltas"); !reflect.DeepEqual(got.Deltas, want.Deltas) || got.Head.Root != want.Head.Root {
				t.Errorf("got %+v\nwant %+v", got.Deltas, want.Deltas)
			}
			resumed.Stop()
		})
	}
}

func TestDirectoryOfAnotherLogIsRefusedAndKept(t *testing.T) {
	t.Parallel()
	m := monitortest.Start(t, logdtest.Start(t, logd.Config{}), monitor.Config{})
	head := m.CatchUp()
	m.Stop()
	cfg := m.Config
	cfg.Trust = logdtest.Start(t, logd.Config{}).Trust
	if _, err := monitor.Open(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), "a data directory of its own") {
		t.Errorf("got %v", err)
	}
	m.Restart()
	if m.Status().Size != head.Heartbeat.Size {
		t.Errorf("got %+v", m.Status())
	}
}

func TestMonitorsAgreeAcrossAnEpoch(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("an epoch takes 4,096 leaves")
	}
	f := newFakeLog(t, logd.Config{})
	root := receipt(user)
	f.add(f.policy, root.Leaf, root.Revoke(user, "", true).Leaf)
	first := f.follow(monitor.Config{})
	keys := make([][]byte, api.DeltasPerEpoch-2)
	for i := range keys {
		key := scenario.NewActor("lost").Key
		keys[i] = must(record.Revocation{Target: record.Target{KeyHash: key.Public().Hash()}}.Sign(key))
	}
	f.add(keys...)
	// Each late child is a delta of its own.
	for range 3 {
		first.CatchUp()
		f.add(root.Delegate(distinct(readMail)).Leaf)
	}
	second := f.follow(monitor.Config{TilesURL: f.url})
	a, b := first.CatchUp(), second.CatchUp()
	if a.Cursor != (api.Cursor{Epoch: 2, Sequence: 2}) || a.Cursor != b.Cursor || a.Root != b.Root {
		t.Errorf("the heads are %+v and %+v", a.RevocationHead, b.RevocationHead)
	}
	for _, query := range []string{"", "?after=3000", "?epoch=2&after=1"} {
		a, b := monitortest.Get[api.Deltas](first.Monitor, "/v1/revocations/deltas"+query), monitortest.Get[api.Deltas](second.Monitor, "/v1/revocations/deltas"+query)
		if len(a.Deltas) == 0 || !reflect.DeepEqual(a.Deltas, b.Deltas) {
			t.Errorf("the deltas at %q differ", query)
		}
	}
}
