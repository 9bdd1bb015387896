package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/monitor/mirror"
	"github.com/receiptlog/receiptlog/internal/parallel"
)

const (
	// fetchInterval is the minimum time between the starts of two fetches. A fetch
	// costs a few fsyncs, so under load fewer and larger ones are cheaper.
	fetchInterval = 40 * time.Millisecond
	// bucketInterval replaces fetchInterval while a bucket of tiles is behind the log's heartbeat.
	bucketInterval = 100 * time.Millisecond
	// maxPoll is the longest that an idle log may keep a heartbeat request open.
	maxPoll = 5 * time.Second
	// heartbeatTimeout is how long the log has to answer, on top of the long poll.
	heartbeatTimeout = 10 * time.Second
	// maxClockLead is how far a heartbeat's time may be ahead of the monitor's
	// clock. Without a limit, a log could sign a heartbeat dated next year, stop
	// publishing, and still look fresh.
	maxClockLead = time.Minute
	// progressInterval is the time between progress messages during a long copy.
	progressInterval = 5 * time.Second
)

// A fetcher copies the log to the mirror. One goroutine uses it.
type fetcher struct {
	m *Monitor
	// newest is the last heartbeat that was accepted, and mirrored the last whose size the mirror has reached.
	newest, mirrored heartbeat
}

// fetched is what the replay needs to know of a fetch.
type fetched struct {
	beat heartbeat
	err  error
}

// run fetches until ctx ends. results, which holds one value, always has the latest.
func (f *fetcher) run(ctx context.Context, results chan fetched) {
	var poll, backoff time.Duration
	for ctx.Err() == nil {
		began := time.Now()
		err := f.fetch(ctx, poll)
		select {
		case <-results:
		default:
		}
		results <- fetched{f.mirrored, err}
		if err != nil {
			poll, backoff = 0, nextBackoff(backoff)
			parallel.Sleep(ctx, backoff)
			continue
		}
		// Poll often enough that an idle log never looks stale.
		poll, backoff = min(maxPoll, f.m.StaleAfter/4), 0
		switch {
		case f.m.Misbehaving():
			parallel.Sleep(ctx, maxBackoff)
		case f.awaitsBucket():
			parallel.Sleep(ctx, bucketInterval)
		default:
			parallel.Sleep(ctx, fetchInterval-time.Since(began))
		}
	}
}

// awaitsBucket reports whether a bucket of tiles (Config.TilesURL) has yet to reach the newest heartbeat.
func (f *fetcher) awaitsBucket() bool {
	return f.m.TilesURL != "" && f.newest.Size > f.m.mirror.Head().Size
}

// fetch advances the mirror as far as tiles are available. If the log has nothing new, it may
// keep the request open for the time poll. Once there is evidence of misbehaviour, nothing is fetched.
func (f *fetcher) fetch(ctx context.Context, poll time.Duration) (err error) {
	// Keep waiting for the same heartbeat until the bucket reaches it. The bucket
	// of a busy log is always behind the newest one, so none would be published.
	if !f.awaitsBucket() && !f.m.Misbehaving() {
		err = f.fetchHeartbeat(ctx, poll)
	}
	if f.m.TilesURL != "" && !f.m.Misbehaving() {
		checkpoint, bucketErr := f.m.tiles.Get(ctx, "checkpoint")
		if bucketErr == nil {
			bucketErr = f.m.advanceMirror(ctx, string(checkpoint))
		}
		// Each heartbeat ahead of the bucket leaves a pending checkpoint, and a long replay would let them pile up.
		err = errors.Join(err, bucketErr, f.m.recheckPending(ctx))
	}
	if f.newest.Size <= f.m.mirror.Head().Size {
		f.mirrored = f.newest
	}
	return err
}

// fetchHeartbeat long-polls the log for a heartbeat, and checks the checkpoint that
// comes with it. If the log also serves the tiles, it advances the mirror to that.
func (f *fetcher) fetchHeartbeat(ctx context.Context, poll time.Duration) error {
	pollCtx, cancel := context.WithTimeout(ctx, poll+heartbeatTimeout)
	defer cancel()
	data, err := f.m.log.Get(pollCtx, fmt.Sprintf("v1/heartbeat?after=%d&wait=%dms", f.m.mirror.Head().Size, poll.Milliseconds()))
	if err != nil {
		return err
	}
	var answer api.HeartbeatAnswer
	if err := json.Unmarshal(data, &answer); err != nil {
		return fmt.Errorf("the server at --log does not answer as logd does: %w", err)
	}
	// The checkpoint comes first: it may be evidence even if the heartbeat is bad.
	if f.m.TilesURL == "" {
		err = f.m.advanceMirror(ctx, answer.Checkpoint)
	} else {
		_, err = f.m.Check(ctx, answer.Checkpoint)
	}
	if err != nil {
		return err
	}
	beat, err := f.m.verifyHeartbeat(answer)
	if err != nil || f.m.Misbehaving() {
		return err
	}
	if beat.Size < f.newest.Size {
		return fmt.Errorf("the log says that it has %d leaves, and it has signed for %d; a replica lags, or the log was rolled back", beat.Size, f.newest.Size)
	}
	f.newest = heartbeat{beat, answer.Note}
	return nil
}

// verifyHeartbeat checks a heartbeat's signature, and that it agrees with its
// checkpoint, with the monitor's clock and with what the log signed earlier.
func (m *Monitor) verifyHeartbeat(answer api.HeartbeatAnswer) (api.Heartbeat, error) {
	beat, err := m.verifier.Heartbeat(answer.Note)
	if err != nil {
		return api.Heartbeat{}, err
	}
	head, _ := m.verifier.Checkpoint(answer.Checkpoint) // The caller has verified it.
	if head != beat.TreeHead {
		return api.Heartbeat{}, errors.New("the log's heartbeat came with the checkpoint of another tree")
	}
	if lead := beat.Time.Sub(m.Now()); lead > maxClockLead {
		return api.Heartbeat{}, fmt.Errorf("the log's heartbeat is dated %s ahead of this machine's clock; correct whichever clock is wrong", lead.Round(time.Second))
	}
	// The log signed a larger tree well before this heartbeat, so it may be hiding
	// a revocation. Accepting the heartbeat would keep gateways' caches fresh meanwhile.
	for _, p := range m.pending.All() {
		if p.Head.Size > beat.Size && beat.Time.Sub(p.Seen) > maxClockLead {
			return api.Heartbeat{}, fmt.Errorf("the log signed a tree of size %d and has not published it, and its later heartbeats give the size %d", p.Head.Size, beat.Size)
		}
	}
	return beat, nil
}

// advanceMirror copies the log up to a checkpoint. If the mirror is already that
// large, or the copy fails, the checkpoint is treated as gossip: see [Monitor.Check].
func (m *Monitor) advanceMirror(ctx context.Context, checkpoint string) error {
	head, err := m.verifier.Checkpoint(checkpoint)
	if err != nil {
		return err
	}
	m.observeLogSize(head.Size)
	if head.Size <= m.mirror.Head().Size {
		_, err := m.Check(ctx, checkpoint)
		return err
	}
	lastReport := time.Now()
	err = m.mirror.Advance(ctx, m.tiles, head, checkpoint, func(size uint64) {
		if time.Since(lastReport) > progressInterval {
			lastReport = time.Now()
			m.Logger.Info("copying the log", "done", size, "of", head.Size)
		}
	})
	if err == nil {
		return nil
	}
	if forked, ok := errors.AsType[*mirror.ForkError](err); ok {
		_, err := m.recordEvidence(api.Evidence{Fork: &forked.Fork})
		return err
	}
	if damaged, ok := errors.AsType[*mirror.LeafError](err); ok {
		finding := api.Finding{Code: api.FindingDamagedLeaf, Index: damaged.Index, Detail: "The leaf, as it was served, does not have the hash that the log signed."}
		err = errors.Join(err, m.raiseFinding(finding))
	}
	// Keep the checkpoint to check later. During a long outage every fetch adds
	// one, so stop early enough to leave most of the pending folder for gossip.
	if m.pending.Len() < maxPending/4 {
		_, checkErr := m.Check(ctx, checkpoint)
		err = errors.Join(err, checkErr)
	}
	return err
}

// observeLogSize raises m.logSize to size, unless it is larger already.
func (m *Monitor) observeLogSize(size uint64) {
	for {
		old := m.logSize.Load()
		if size <= old || m.logSize.CompareAndSwap(old, size) {
			return
		}
	}
}
