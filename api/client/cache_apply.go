package client

import (
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
)

// extend takes in entries, which run up to a verified head, if they bring the
// set to that head's root. It reports whether the cache now stands at the head,
// as it does not if another monitor has taken it further meanwhile.
func (c *Cache) extend(entries []*api.RevokedEntry, head api.RevocationHead) (bool, error) {
	c.applying.Lock()
	defer c.applying.Unlock()
	held := c.Health().Head
	if head.Compare(held.Cursor) < 0 {
		return false, nil
	}
	entries = slices.DeleteFunc(entries, func(e *api.RevokedEntry) bool { return e.Compare(held.Cursor) <= 0 })
	set, err := c.set.With(entries)
	if err != nil {
		return false, err
	}
	if set.Root() != head.Root || held.Count+uint64(len(entries)) != head.Count {
		return false, fmt.Errorf("the revocations up to delta (%d, %d) do not match the signed root: some were dropped or altered on the way, or this monitor follows another history", head.Epoch, head.Sequence)
	}
	c.set = set

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, entry := range entries {
		c.index.add(entry)
	}
	c.head.Cursor, c.head.Count, c.head.Root = head.Cursor, head.Count, head.Root
	if c.options.OnRevoked != nil && len(entries) > 0 {
		c.unannounced = append(c.unannounced, entries...)
		select {
		case c.announce <- struct{}{}:
		default: // It is due already.
		}
	}
	return true, nil
}

// refresh dates the cache by the heartbeat of a head that it has reached.
func (c *Cache) refresh(beat api.Heartbeat) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Each heartbeat counts once, or replaying one from a fast clock would buy time.
	if beat.Time.After(c.head.Heartbeat.Time) {
		now := c.now()
		c.head.Heartbeat, c.asOf = beat, now.Add(-max(now.Sub(beat.Time), 0))
	}
	if state, _ := c.state(); state != CacheClosed {
		c.readyOnce.Do(func() { close(c.ready) })
	}
}
