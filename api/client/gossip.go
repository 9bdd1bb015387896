package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/transport"
)

const (
	gossipInterval = time.Second
	// gossipSample is how many anchors a [Gossiper] sends in one interval.
	gossipSample = 64
)

var errUnproved = errors.New("the monitor reports a conflict that its evidence does not prove; see its /v1/status")

// Gossip shows the monitor an anchor, to learn whether the log has shown both
// the same history. An anchor with nothing but its Checkpoint will do. The
// evidence that comes with a conflict is verified.
func (m *Monitor) Gossip(ctx context.Context, anchor api.Anchor) (none api.GossipAnswer, _ error) {
	body, err := json.Marshal(anchor)
	if err != nil {
		return none, err
	}
	raw, err := m.server.Do(ctx, transport.Request{Path: "/v1/gossip", ContentType: "application/json", Body: body})
	if err != nil && raw.Status != http.StatusConflict {
		return none, err
	}
	var answer api.GossipAnswer
	if json.Unmarshal(raw.Body, &answer) != nil || answer.Result == "" || (answer.Result == api.GossipConflict) != (answer.Evidence != nil) {
		return none, fmt.Errorf("%s did not answer gossip as a monitor does; check the URL", m.server)
	}
	if answer.Evidence != nil {
		if _, err := m.verifier.Evidence(*answer.Evidence); err != nil {
			return none, fmt.Errorf("%w: %w", errUnproved, err)
		}
	}
	return answer, nil
}

// GossipOptions may be left zero. The monitor raises its own alarm either way.
type GossipOptions struct {
	// OnConflict gets verified evidence against the log.
	OnConflict func(api.Evidence)
	// OnError hears why [Gossiper.Run] could not deliver an anchor.
	OnError func(error)
}

// Gossiper gossips in the background. It sends one anchor of each checkpoint,
// up to 64 a second. Beyond that it sends a random sample, so that the log
// cannot tell which lie would go unseen. It is safe for concurrent use.
type Gossiper struct {
	monitor *Monitor
	options GossipOptions

	mu     sync.Mutex
	sample []api.Anchor
	// offered counts the anchors that sample stands for.
	offered int

	flushing sync.Mutex
	// unsent is what is left of the last sample.
	unsent []api.Anchor
}

// NewGossiper returns a gossiper that sends nothing until [Gossiper.Run] or [Gossiper.Flush].
func NewGossiper(monitor *Monitor, options GossipOptions) *Gossiper {
	return &Gossiper{monitor: monitor, options: options}
}

// Add offers an anchor. It does no I/O, and memory stays bounded while the monitor is down.
func (g *Gossiper) Add(anchor api.Anchor) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if slices.ContainsFunc(g.sample, func(a api.Anchor) bool { return a.Checkpoint == anchor.Checkpoint && a.Time.Equal(anchor.Time) }) {
		return
	}
	if g.offered++; len(g.sample) < gossipSample {
		g.sample = append(g.sample, anchor)
	} else if place := rand.N(g.offered); place < gossipSample {
		g.sample[place] = anchor
	}
}

// Run calls [Gossiper.Flush] each second until ctx ends.
func (g *Gossiper) Run(ctx context.Context) {
	for {
		select {
		case <-time.After(gossipInterval):
		case <-ctx.Done():
			return
		}
		if err := g.Flush(ctx); err != nil && ctx.Err() == nil && g.options.OnError != nil {
			g.options.OnError(err)
		}
	}
}

// Flush sends what is waiting, as a program should before it ends. If the
// monitor cannot be reached, the rest waits for the next call.
func (g *Gossiper) Flush(ctx context.Context) error {
	g.flushing.Lock()
	defer g.flushing.Unlock()
	err := g.send(ctx)
	if len(g.unsent) > 0 {
		return err
	}
	g.mu.Lock()
	g.unsent, g.sample, g.offered = g.sample, nil, 0
	g.mu.Unlock()
	return errors.Join(err, g.send(ctx))
}

func (g *Gossiper) send(ctx context.Context) (faults error) {
	for ; len(g.unsent) > 0; g.unsent = g.unsent[1:] {
		answer, err := g.monitor.Gossip(ctx, g.unsent[0])
		// Only a fault of the anchor itself is a reason to give it up.
		if faults = errors.Join(faults, err); err != nil && api.CodeOf(err) != api.CodeBadSignature && !errors.Is(err, errUnproved) {
			break
		}
		if answer.Evidence != nil && g.options.OnConflict != nil {
			g.options.OnConflict(*answer.Evidence)
		}
	}
	return faults
}
