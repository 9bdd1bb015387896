package monitor_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/logd"
	"github.com/receiptlog/receiptlog/internal/monitor"
)

// The monitor fetches while it replays. These tests change the log in between.

// slowLeaves take several fetches' time to replay.
func slowLeaves() [][]byte { return slices.Repeat(fillerLeaves(), 5) }

// onceMirrored runs change at the first poll of a monitor that has mirrored size leaves.
func (f *fakeLog) onceMirrored(size int, change func()) {
	f.onPoll.Store(new(func(mirrored string) {
		if mirrored == fmt.Sprint(size) {
			f.onPoll.Store(nil)
			change()
		}
	}))
}

func (m fakeLogMonitor) awaitRevoked(subject api.Identity) {
	m.Await("the revocation", func() bool {
		answer, err := clientOf(m.Monitor).Status(m.fakeLog.t.Context(), subject, time.Hour)
		return err == nil && answer.State == api.StatusRevoked
	})
}

func TestLeavesThatArriveDuringAReplayAreReplayed(t *testing.T) {
	t.Parallel()
	f, root := newFakeLog(t, logd.Config{}), receipt(user)
	size := f.add(slices.Concat([][]byte{f.policy, root.Leaf}, fillerLeaves())...) + 1
	f.onceMirrored(int(size), func() { f.add(root.Revoke(user, "done", true).Leaf) })
	m := f.follow(monitor.Config{})
	m.awaitRevoked(identity(root.Statement))
	m.AwaitState(api.MonitorOK)
}

func TestAForkDuringTheFirstReplayCostsNoRevocation(t *testing.T) {
	t.Parallel()
	f, root := newFakeLog(t, logd.Config{}), receipt(user)
	leaves := slices.Concat([][]byte{f.policy, root.Leaf}, slowLeaves(), [][]byte{root.Revoke(user, "done", true).Leaf})
	f.add(leaves...)
	f.onceMirrored(len(leaves), func() { f.rewrite(slices.Concat(leaves[:len(leaves)-1], [][]byte{receipt(user).Leaf})...) })
	m := f.follow(monitor.Config{})
	m.AwaitState(api.MonitorMisbehaving)
	m.awaitRevoked(identity(root.Statement))
	m.Restart()
	m.awaitRevoked(identity(root.Statement))
}

func TestAForkDuringALaterReplayCostsNoRevocation(t *testing.T) {
	t.Parallel()
	f, root := newFakeLog(t, logd.Config{}), receipt(user)
	leaves := slices.Concat([][]byte{f.policy, root.Leaf}, fillerLeaves(), [][]byte{root.Revoke(user, "done", true).Leaf})
	f.add(leaves[:2]...)
	m := f.follow(monitor.Config{})
	m.CatchUp()
	f.onceMirrored(len(leaves), func() { f.rewrite(slices.Concat(leaves[:len(leaves)-1], [][]byte{receipt(user).Leaf})...) })
	f.add(leaves[2:]...)
	m.AwaitState(api.MonitorMisbehaving)
	m.awaitRevoked(identity(root.Statement))
	if size := m.Status().Size; size != uint64(len(leaves)) {
		t.Errorf("it replayed %d of %d leaves", size, len(leaves))
	}
}

func TestARollbackDuringAReplayIsNoticed(t *testing.T) {
	t.Parallel()
	var logClock clock
	f := newFakeLog(t, logd.Config{Now: logClock.now})
	leaves := slices.Concat([][]byte{f.policy}, slowLeaves())
	f.add(leaves...)
	f.onceMirrored(len(leaves), func() {
		f.add(receipt(user).Leaf)
		f.onceMirrored(len(leaves)+1, func() { f.rewrite(leaves...) })
	})
	m := f.follow(monitor.Config{})
	m.Await("the replay", func() bool { return m.Status().Size > uint64(len(leaves)) })
	logClock.pass(2 * m.Config.StaleAfter)
	m.Await("word of the rollback", func() bool { return strings.Contains(m.Status().Reason, "rolled back") })
	m.AwaitSize(uint64(len(leaves) + 1))
}

func TestAHeadIsPublishedOnceItsHeartbeatCanBeSaved(t *testing.T) {
	t.Parallel()
	f, root := newFakeLog(t, logd.Config{}), receipt(user)
	f.frozen = time.Now() // So no later heartbeat does the work of a retry.
	f.add(f.policy, root.Leaf)
	m := f.follow(monitor.Config{})
	m.CatchUp()
	path := filepath.Join(m.Config.Dir, "heartbeat")
	check(os.Remove(path))
	check(os.Mkdir(path, 0o700))
	at := f.add(root.Revoke(user, "done", true).Leaf)
	m.Await("the replay", func() bool { return m.Status().Size > at })
	time.Sleep(100 * time.Millisecond) // The save follows the replay.
	wantStatus(t, m.Monitor, identity(root.Statement), api.StatusActive)
	check(os.Remove(path))
	m.awaitRevoked(identity(root.Statement))
}

// A heartbeat from before a long rebuild would be stale by its end.
func TestOnceRebuildsBeforeItFetches(t *testing.T) {
	t.Parallel()
	f := newFakeLog(t, logd.Config{})
	size := f.add(f.policy, receipt(user).Leaf) + 1
	m := f.follow(monitor.Config{})
	m.CatchUp()
	m.Stop()
	check(os.RemoveAll(filepath.Join(m.Config.Dir, "index")))
	reopened := must(monitor.Open(t.Context(), m.Config))
	defer reopened.Close()
	f.onceMirrored(int(size), func() {
		if replayed := reopened.Status().Size; replayed != size {
			t.Errorf("it fetched with %d of %d leaves replayed", replayed, size)
		}
	})
	if status := must(reopened.Once(t.Context())); status.State != api.MonitorOK || f.onPoll.Load() != nil {
		t.Errorf("it did not fetch, or its status is %+v", status)
	}
}
