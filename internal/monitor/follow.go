package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/parallel"
)

const (
	// minBackoff and maxBackoff bound the pause after a failure.
	minBackoff = 40 * time.Millisecond
	maxBackoff = time.Second
)

func nextBackoff(last time.Duration) time.Duration { return min(max(2*last, minBackoff), maxBackoff) }

// replayState is used only by the goroutine that replays, so it needs no lock.
type replayState struct {
	// beat is the heartbeat that goes into published revocation heads.
	beat heartbeat
	// nextBeat, if set, is a newer heartbeat whose size the ledger has not reached yet.
	nextBeat heartbeat
	// savedNote is the content of the heartbeat file.
	savedNote string
	// feedFrom is the first leaf index whose revocations the feed has not been given.
	feedFrom uint64
	// publishFailed is set while the last attempt to publish a revocation head has failed.
	publishFailed bool
}

// Run follows the log, and posts findings to the webhook, until ctx ends.
// A failure is retried with exponential backoff.
func (m *Monitor) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	if m.webhook != nil {
		workers.Go(func() { m.webhook.Run(ctx, m.Logger) })
	}
	fetches := make(chan fetched, 1)
	f := &fetcher{m: m, newest: m.beat}
	workers.Go(func() { f.run(ctx, fetches) })

	// The first pass needs no fetch: a crash or a rebuilt index leaves the ledger behind the mirror.
	var latest fetched
	var backoff time.Duration
	for {
		err := m.catchUp(ctx, latest.beat)
		if ctx.Err() != nil {
			return
		}
		m.setFollowErr(errors.Join(err, latest.err))
		if err != nil {
			backoff = nextBackoff(backoff)
			parallel.Sleep(ctx, backoff)
			if len(fetches) == 0 {
				continue
			}
		} else {
			backoff = 0
		}
		select {
		case latest = <-fetches:
		case <-ctx.Done():
			return
		}
	}
}

// Once is the alternative to [Monitor.Run] for a single check. It catches up
// with one heartbeat, and posts any findings to the webhook.
//
// A failure to catch up is reported as a stale status, even if the previous run
// was recent. The error is only for a failed webhook or an ended ctx.
func (m *Monitor) Once(ctx context.Context) (api.MonitorStatus, error) {
	f := &fetcher{m: m, newest: m.beat}
	// Any backlog comes first, or the heartbeat would be old by the end of a long rebuild.
	err := m.replay(ctx)
	if err == nil {
		err = f.fetch(ctx, 0)
	}
	// A bucket can lag behind the heartbeat, so give it StaleAfter to catch up.
	for began := time.Now(); err == nil && f.awaitsBucket() && !m.Misbehaving(); {
		if time.Since(began) > m.StaleAfter {
			err = fmt.Errorf("the log signed a tree of size %d, and has not published all of it", f.newest.Size)
			break
		}
		parallel.Sleep(ctx, bucketInterval)
		err = f.fetch(ctx, 0)
	}
	// A fetch can fail after it has advanced the mirror, so replay in any case.
	err = cmp.Or(m.catchUp(ctx, f.mirrored), err)
	if ctx.Err() == nil {
		m.setFollowErr(err)
	}
	status := m.Status()
	if err != nil && status.State == api.MonitorOK {
		status.State, status.Reason = api.MonitorStale, err.Error()
	}
	if m.webhook != nil {
		return status, m.webhook.Flush(ctx)
	}
	return status, ctx.Err()
}

// catchUp replays what is new in the mirror, publishes it, and checks pending gossip.
// beat, if set, is a heartbeat whose size the mirror has reached.
func (m *Monitor) catchUp(ctx context.Context, beat heartbeat) error {
	if beat.isSet() && beat.note != m.beat.note {
		m.nextBeat = beat
	}
	err := m.replay(ctx)
	// A key store or a disk that has come back must do what it missed, even if the log is away.
	if m.publishFailed {
		err = cmp.Or(m.publish(ctx), err)
	}
	return errors.Join(err, m.recheckPending(ctx))
}

// setFollowErr saves the latest result for [Monitor.Status]. It logs only a change
// between success and failure, so that an outage does not flood the output.
func (m *Monitor) setFollowErr(err error) {
	previous := m.followErr.Swap(&err)
	wasFailing := previous != nil && *previous != nil
	if err != nil && !wasFailing {
		m.Logger.Warn("cannot follow the log", "cause", err)
	} else if err == nil && wasFailing {
		m.Logger.Info("following the log again")
	}
}
