package e2e

import (
	"context"
	"flag"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/logctl/load"
)

var catchUpSize = flag.Int("catch-up", 100_000, "how many statements BenchmarkCatchUp logs")

// Each iteration is one logctl revoke, so run it with -benchtime 200x.
func BenchmarkRevocationDelay(b *testing.B) {
	measureRevocationDelay(b, "/v1/entries", 1, load.Plan{Clients: 32, Rate: 1000, Duration: 10 * time.Minute})
}

// The same, while batches are logged as fast as they will go. Run it with -benchtime 50x.
func BenchmarkRevocationUnderBatches(b *testing.B) {
	measureRevocationDelay(b, "/v1/entries/batch", api.MaxBatchStatements, load.Plan{Clients: 4, Duration: 2 * time.Minute})
}

// measureRevocationDelay revokes, while a plan's clients send requests of each statements to a path.
func measureRevocationDelay(b *testing.B, path string, each int, plan load.Plan) {
	sh := newShell(b)
	log := sh.startLog("log")
	cache := sh.startMonitor("monitor").startCache()
	gateway := load.NewGateway()
	must(b, gateway.Enrol(b.Context(), log.client, log.admin))
	loading, stopLoad := context.WithCancel(b.Context())
	defer stopLoad()
	plan.URL = log.url + path
	plan.Next = func() []byte {
		if loading.Err() != nil {
			return nil
		}
		return gateway.Receipts(each)
	}
	var loaded load.Result
	done := make(chan error, 1)
	go func() {
		var err error
		loaded, err = load.Run(b.Context(), plan)
		done <- err
	}()

	var delays []time.Duration
	for b.Loop() {
		receipt, _ := logReceipt(b, log)
		key, err := receipt.Signer.Key.Export()
		must(b, err)
		subject := receipt.Verified().Identity()
		sh.run("logctl", "revoke", "--key", sh.write("user.jwk", key), sh.write("receipt.json", receipt.Leaf))
		returned := time.Now()
		awaitRevoked(b, cache, subject, func() { time.Sleep(time.Millisecond) })
		delays = append(delays, time.Since(returned))
	}
	if len(done) > 0 {
		b.Fatalf("the load ended before the last revocation (%v); give a smaller -benchtime", <-done)
	}
	stopLoad()
	must(b, <-done)
	slices.Sort(delays)
	b.ReportMetric(milliseconds(delays[len(delays)/2]), "ms-median")
	b.ReportMetric(milliseconds(delays[len(delays)*99/100]), "ms-p99")
	b.ReportMetric(loaded.PerSecond*float64(each), "logged/s")
}

// The log is filled as fast as it will go, and then a new monitor catches up. Run it with -benchtime 1x.
func BenchmarkCatchUp(b *testing.B) {
	for _, route := range []struct {
		name, path    string
		clients, each int
	}{{"single", "/v1/entries", 256, 1}, {"batch", "/v1/entries/batch", 4, api.MaxBatchStatements}} {
		b.Run(route.name, func(b *testing.B) {
			for b.Loop() {
				sh := newShell(b)
				log, gateway := sh.startLog("log"), load.NewGateway()
				must(b, gateway.Enrol(b.Context(), log.client, log.admin))
				bodies := make([][]byte, *catchUpSize/route.each)
				for i := range bodies {
					bodies[i] = gateway.Receipts(route.each)
				}
				var sent atomic.Int64
				result, err := load.Run(b.Context(), load.Plan{URL: log.url + route.path, Clients: route.clients, Duration: time.Hour, Next: func() []byte {
					if n := int(sent.Add(1)); n <= len(bodies) {
						return bodies[n-1]
					}
					return nil
				}})
				must(b, err)
				began := time.Now()
				monitor := sh.command(b.Context(), "monitor", "--once", "--data", "monitor")
				output, err := monitor.CombinedOutput()
				if err != nil {
					b.Fatalf("%v: %s", err, output)
				}
				b.Logf("%s", output)
				b.ReportMetric(float64(len(bodies)*route.each)/time.Since(began).Seconds(), "caught-up/s")
				b.ReportMetric(result.PerSecond*float64(route.each), "ingested/s")
				// Processor time holds up better on a busy machine. The log's includes serving the tiles.
				log.stop()
				for name, ended := range map[string]*os.ProcessState{"logd": log.command.ProcessState, "monitor": monitor.ProcessState} {
					b.ReportMetric(float64((ended.UserTime()+ended.SystemTime()).Microseconds())/float64(*catchUpSize), name+"-cpu-µs")
				}
			}
		})
	}
}
