package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify"
	"github.com/receiptlog/receiptlog/api/verify/revset"
)

// CacheOptions may be left zero.
type CacheOptions struct {
	// DegradedAfter and ClosedAfter are ages of the log's newest heartbeat. They
	// default to 300 seconds and one hour.
	DegradedAfter, ClosedAfter time.Duration
	// OnRevoked, if set, is called once for each entry, those of the first
	// snapshot too, in order, and only once [Cache.Check] knows of it. A slow
	// call delays later calls, and nothing else.
	OnRevoked func(api.RevokedEntry)
	// Token, if set, goes to every monitor as a bearer token.
	Token string
	// HTTP replaces the default client.
	HTTP *http.Client
}

// Cache holds a log's revoked set in memory, for a gateway to consult on each
// call. It takes in only what matches a signed head, and forgets nothing. It is
// safe for concurrent use.
type Cache struct {
	options  CacheOptions
	verifier *verify.Verifier
	monitors []follower
	now      func() time.Time

	ready     chan struct{}
	readyOnce sync.Once
	announce  chan struct{}

	// applying orders the writers, which hash a new set before they take mu.
	applying sync.Mutex
	set      revset.Set

	mu    sync.RWMutex
	index revokedIndex
	// head has the last delta taken in, and the newest heartbeat.
	head api.RevocationHead
	// asOf is that heartbeat's time on this process's clocks, or zero.
	asOf        time.Time
	unannounced []*api.RevokedEntry
	faults      []error // by monitor
}

// NewCache returns a cache that answers [Unknown] until [Cache.Run] has filled it.
// It follows all the monitors at once, so one that fails, hangs or lags delays
// nothing. The trust file must pin the key of each.
func NewCache(monitorURLs []string, trust api.Trust, options CacheOptions) (*Cache, error) {
	verifier, err := verify.New(trust)
	if err != nil {
		return nil, err
	}
	if len(trust.Monitors) == 0 {
		return nil, verify.ErrNoMonitor
	}
	if len(monitorURLs) == 0 {
		return nil, errors.New("the cache needs the URL of at least one monitor")
	}
	options.ClosedAfter = cmp.Or(options.ClosedAfter, time.Hour)
	options.DegradedAfter = cmp.Or(options.DegradedAfter, min(300*time.Second, options.ClosedAfter))
	if options.DegradedAfter < time.Second || options.DegradedAfter > options.ClosedAfter {
		return nil, fmt.Errorf("DegradedAfter (%s) must be at least a second, and at most ClosedAfter (%s)", options.DegradedAfter, options.ClosedAfter)
	}
	c := &Cache{
		options: options, verifier: verifier, now: time.Now,
		ready: make(chan struct{}), announce: make(chan struct{}, 1),
		index: newRevokedIndex(), faults: make([]error, len(monitorURLs)),
	}
	for i, address := range monitorURLs {
		// A follower retries for itself, so that each failure shows in the cache's health.
		server, err := Options{HTTP: options.HTTP, Token: options.Token, Attempts: 1}.server(address)
		if err != nil {
			return nil, err
		}
		c.monitors = append(c.monitors, follower{cache: c, number: i, server: server})
	}
	return c, nil
}

// Run follows the monitors until ctx ends. It retries after any failure, and
// [Cache.Health] says what is failing. Call it once, in a goroutine of its own.
func (c *Cache) Run(ctx context.Context) {
	var running sync.WaitGroup
	for _, monitor := range c.monitors {
		running.Go(func() { monitor.run(ctx) })
	}
	c.announceAll(ctx)
	running.Wait()
}

// Ready returns nil once the cache has first been able to answer [NotRevoked].
// If ctx ends before that, the error says what stood in the way.
func (c *Cache) Ready(ctx context.Context) error {
	select {
	case <-c.ready:
		return nil
	case <-ctx.Done():
	}
	if health := c.Health(); health.State == CacheClosed {
		return fmt.Errorf("the revocation cache has no recent head: %w", errors.Join(ctx.Err(), health.Err))
	}
	return nil
}

func (c *Cache) announceAll(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.announce:
		}
		c.mu.Lock()
		entries := c.unannounced
		c.unannounced = nil
		c.mu.Unlock()
		for _, entry := range entries {
			if ctx.Err() != nil {
				return
			}
			c.options.OnRevoked(*entry)
		}
	}
}
