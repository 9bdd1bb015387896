package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httputil"
	"net/url"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
	"github.com/receiptlog/receiptlog/internal/logctl/load"
	"github.com/receiptlog/receiptlog/internal/testkit/scenario"
	"github.com/receiptlog/receiptlog/internal/testkit/testproxy"
)

var (
	crashes   = flag.Int("crashes", 6, "how often TestCrashes kills a server")
	crashSeed = flag.Uint64("crash-seed", 1, "the seed of TestCrashes")
	powerCuts = flag.Bool("power-cuts", false, "have each crash of TestCrashes also lose what was not synced; needs root and loop devices")
)

// crashesPerLog keeps each log small, since all of it is checked in the end.
const crashesPerLog = 25

// crashRun is one log and its monitor, and all that they have told their clients.
type crashRun struct {
	*shell
	random  *rand.Rand
	gateway *load.Gateway
	log     *logd
	monitor *monitorProcess
	// logURL leads to the log, on whichever port it has now.
	logURL string
	target atomic.Pointer[url.URL]

	mu       sync.Mutex
	received []anchored
	// revocations are the indexes of those that were acknowledged.
	revocations []uint64
	deltas      []api.Delta
}

func TestCrashes(t *testing.T) {
	t.Parallel()
	for done := 0; done < *crashes && !t.Failed(); done += crashesPerLog {
		t.Run(fmt.Sprint("from ", done), func(t *testing.T) {
			r := newCrashRun(t, rand.New(rand.NewPCG(*crashSeed, uint64(done))))
			var disk *loopDisk
			if *powerCuts {
				disk = r.mountLoopDisk("disk")
			}
			r.startServers()
			must(t, r.gateway.Enrol(t.Context(), r.log.client, r.log.admin))
			for range min(crashesPerLog, *crashes-done) {
				// The last anchor of the round before stands for all before it.
				checked := max(len(r.received)-1, 0)
				r.crashUnderLoad(disk)
				r.startServers()
				checkProvable(t, r.log, r.received[checked:])
				r.checkDeltas()
			}
			checkProvable(t, r.log, r.received)
			t.Logf("%d anchors, %d deltas", len(r.received), len(r.deltas))
		})
	}
}

func newCrashRun(t *testing.T, random *rand.Rand) *crashRun {
	r := &crashRun{shell: newShell(t), random: random, gateway: load.NewGateway()}
	r.logURL = testproxy.Start(t, &httputil.ReverseProxy{
		Rewrite: func(request *httputil.ProxyRequest) { request.SetURL(r.target.Load()) },
	})
	return r
}

// startServers starts those that are down. Some starts are themselves cut short first.
func (r *crashRun) startServers() {
	if r.log == nil {
		if r.target.Load() != nil {
			r.maybeKillAStart("logd", "--data", "disk/log")
		}
		r.log = r.startLog("disk/log")
		target, err := url.Parse(r.log.url)
		must(r.t, err)
		r.target.Store(target)
	}
	if r.monitor == nil {
		r.maybeKillAStart("monitor", "--data", "disk/monitor", "--log", r.logURL)
		r.monitor = r.startMonitor("disk/monitor", "--log", r.logURL)
	}
}

func (r *crashRun) maybeKillAStart(name string, args ...string) {
	if r.random.IntN(4) == 0 {
		starting := r.start(name, append(args, "--listen", "127.0.0.1:0")...)
		r.pause(100 * time.Millisecond)
		starting.kill()
	}
}

func (r *crashRun) pause(atMost time.Duration) {
	time.Sleep(time.Duration(r.random.Int64N(int64(atMost))))
}

func (r *crashRun) crashUnderLoad(disk *loopDisk) {
	ctx, stop := context.WithCancel(r.t.Context())
	var clients sync.WaitGroup
	repeat := func(step func(context.Context) bool) {
		clients.Go(func() {
			for step(ctx) {
				continue
			}
		})
	}
	for range 6 {
		repeat(func(ctx context.Context) bool { return r.submit(ctx, r.gateway.Receipts(1)) })
	}
	repeat(r.delegateAndRevoke)
	repeat(r.followDeltas)

	r.pause(400 * time.Millisecond)
	victims := r.random.IntN(3)
	killLog, killMonitor := victims != 0 || disk != nil, victims != 1 || disk != nil
	if killLog {
		r.log.kill()
	}
	if killMonitor {
		r.monitor.kill()
	}
	stop()
	clients.Wait()
	if killLog {
		r.log = nil
	}
	if killMonitor {
		r.monitor = nil
	}
	if disk != nil {
		disk.cutPower()
	}
}

func (r *crashRun) submit(ctx context.Context, statement []byte) bool {
	anchor, err := r.log.client.Submit(ctx, statement)
	if err != nil {
		if api.CodeOf(err) != "" || errors.Is(err, client.ErrBadAnchor) {
			r.t.Errorf("a live log answered: %v", err)
		}
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.received = append(r.received, anchored{statement, anchor}); anchor.Kind == api.KindRevocation {
		r.revocations = append(r.revocations, anchor.Index)
	}
	return true
}

func (r *crashRun) delegateAndRevoke(ctx context.Context) bool {
	user := scenario.NewActor("user")
	receipt := scenario.Receipt{To: scenario.NewActor("agent"), Allow: []string{"read:calendar"}}.Sign(user)
	return r.submit(ctx, receipt.Leaf) && r.submit(ctx, receipt.Revoke(user, "done", true).Leaf)
}

// followDeltas records deltas as a gateway would get them, up to the moment of the crash.
func (r *crashRun) followDeltas(ctx context.Context) bool {
	more, err := r.deltasAfter(ctx, r.deltas, "10s")
	r.deltas = append(r.deltas, more...)
	return err == nil
}

func (r *crashRun) deltasAfter(ctx context.Context, known []api.Delta, wait string) ([]api.Delta, error) {
	cursor := api.Cursor{Epoch: 1}
	if len(known) > 0 {
		cursor = known[len(known)-1].Cursor
	}
	target := fmt.Sprintf("%s/v1/revocations/deltas?epoch=%d&after=%d&wait=%s", r.monitor.url, cursor.Epoch, cursor.Sequence, wait)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	must(r.t, err)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	var page api.Deltas
	err = json.NewDecoder(response.Body).Decode(&page)
	return page.Deltas, err
}

func (r *crashRun) checkDeltas() {
	r.monitor.catchUp(r.log)
	var all []api.Delta
	for {
		more, err := r.deltasAfter(r.t.Context(), all, "0s")
		must(r.t, err)
		if all = append(all, more...); len(more) == 0 {
			break
		}
	}
	cursor := api.Cursor{Epoch: 1}
	for i, delta := range all {
		if cursor = cursor.Next(); delta.Cursor != cursor {
			r.t.Fatalf("delta %v comes where %v should", delta.Cursor, cursor)
		}
		if i < len(r.deltas) && !reflect.DeepEqual(delta, r.deltas[i]) {
			r.t.Fatalf("the delta %+v has become %+v", r.deltas[i], delta)
		}
	}
	if len(all) < len(r.deltas) {
		r.t.Fatalf("of %d deltas, %d are left", len(r.deltas), len(all))
	}
	for _, index := range r.revocations {
		if !slices.ContainsFunc(all, func(delta api.Delta) bool { return delta.Index == index }) {
			r.t.Fatalf("the revocation at index %d has no delta", index)
		}
	}
	r.deltas = all
}
