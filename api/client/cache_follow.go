package client

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/transport"
)

const (
	longestPoll = 30 * time.Second
	// A poll ends early only for a delta, so a stale cache asks often for a new heartbeat.
	stalePoll = time.Second
	// shortestRound keeps a server that ignores "wait" from being called in a tight loop.
	shortestRound  = 100 * time.Millisecond
	longestBackoff = 2 * time.Second
	// maxClockSkew is how far ahead of the gateway's clock a heartbeat may be.
	maxClockSkew = time.Minute
)

// A follower feeds the cache from one monitor.
type follower struct {
	cache  *Cache
	number int
	server *transport.Server
	// heard is the time of the newest heartbeat that this monitor has sent.
	heard time.Time
}

func (f *follower) run(ctx context.Context) {
	var wait, backoff time.Duration
	for {
		start, held := time.Now(), f.cache.Health().Head
		err := f.round(ctx, held, wait)
		if ctx.Err() != nil {
			return
		}
		var pause time.Duration
		if err != nil {
			backoff = min(max(2*backoff, shortestRound), longestBackoff)
			wait, pause = 0, backoff/2+rand.N(backoff/2)
		} else {
			backoff = 0
			wait, err = f.nextPoll()
			if f.cache.Health().Head.Cursor == held.Cursor {
				pause = shortestRound - time.Since(start)
			}
		}
		f.report(err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// nextPoll returns how long the next poll may wait, and a fault if the monitor is stale.
func (f *follower) nextPoll() (time.Duration, error) {
	options := &f.cache.options
	age := f.cache.now().Sub(f.heard)
	// Polls shorten as the heartbeat ages, so that a new one is in before the cache turns degraded.
	shortest := min(stalePoll, options.DegradedAfter/4)
	wait := min(max((options.DegradedAfter-age)/4, shortest), longestPoll)
	if options.HTTP != nil && options.HTTP.Timeout > 0 {
		wait = min(wait, options.HTTP.Timeout/2)
	}
	if age > options.DegradedAfter {
		return wait, fmt.Errorf("its newest heartbeat is %s old: the log is frozen or out of its reach, or an old head is being replayed", age.Round(time.Second))
	}
	return wait, nil
}

func (f *follower) report(err error) {
	if err != nil {
		err = fmt.Errorf("monitor %s: %w", f.server, err)
	}
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.cache.faults[f.number] = err
}

// round brings the cache from held to the monitor's head.
func (f *follower) round(ctx context.Context, held api.RevocationHead, wait time.Duration) error {
	entries, head, err := f.download(ctx, held, wait)
	if err != nil {
		return err
	}
	// Revocations count even under a heartbeat that is refused below.
	reached, err := f.cache.extend(entries, head)
	if err != nil {
		return err
	}
	at := head.Heartbeat.Time
	if at.Before(f.heard) {
		return fmt.Errorf("its head went backwards, by %s", f.heard.Sub(at))
	}
	if ahead := at.Sub(f.cache.now()); ahead > maxClockSkew {
		return fmt.Errorf("the log's heartbeat is %s ahead of this machine's clock; set one of the two right", ahead.Round(time.Second))
	}
	f.heard = at
	if reached {
		f.cache.refresh(head.Heartbeat)
	}
	return nil
}

// download returns a verified head, and unverified entries that claim to lead to it from held.
func (f *follower) download(ctx context.Context, held api.RevocationHead, wait time.Duration) (entries []*api.RevokedEntry, head api.RevocationHead, err error) {
	last, fetch := held.Cursor, f.deltaPages(held.Cursor, wait)
	if held.Epoch == 0 {
		last, fetch = api.Cursor{Epoch: 1}, f.snapshotPages()
	}
	for {
		page, err := fetch(ctx)
		if err != nil {
			return nil, head, err
		}
		if head, err = f.cache.verifier.RevocationHead(page.head); err != nil {
			return nil, head, err
		}
		if head.Compare(held.Cursor) < 0 {
			return nil, head, fmt.Errorf("its head went backwards, or lags: it ends at delta (%d, %d), and the cache holds (%d, %d)", head.Epoch, head.Sequence, held.Epoch, held.Sequence)
		}
		for _, entry := range page.entries {
			if entry.Cursor != last.Next() && (entry.Cursor != last || len(entries) == 0) {
				return nil, head, fmt.Errorf("delta (%d, %d) came after (%d, %d)", entry.Epoch, entry.Sequence, last.Epoch, last.Sequence)
			}
			last, entries = entry.Cursor, append(entries, entry)
		}
		// The signed count bounds how many pages there can be.
		if held.Count+uint64(len(entries)) > head.Count || page.more && len(page.entries) == 0 {
			return nil, head, fmt.Errorf("its pages do not add up to the %d entries that its head counts", head.Count)
		}
		if !page.more {
			return entries, head, nil
		}
	}
}
