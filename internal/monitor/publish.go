package monitor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/durable"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

// A heartbeat is a verified [api.Heartbeat], with the signed note that it was read from.
type heartbeat struct {
	api.Heartbeat
	note string
}

func (h heartbeat) isSet() bool { return h.note != "" }

// replay runs the mirror's new leaves through the ledger. It publishes after
// each batch, so a long catch-up does not delay the revocations found so far.
func (m *Monitor) replay(ctx context.Context) error {
	size := m.mirror.Head().Size
	if size > 0 && m.ledger.State().Head.Size == 0 {
		// Leaf 0 is the log's policy, and the root of a one-leaf tree is that leaf's hash.
		first, err := m.mirror.HeadAt(ctx, 1)
		if err != nil {
			return err
		}
		if first.Root != m.Trust.PolicyHash {
			return errors.New("the log's leaf 0 is not the policy that the trust file pins")
		}
	}
	var publishErr error
	err := m.ledger.Replay(ctx, size, nil, func([]ledger.Outcome) { publishErr = m.publish(ctx) })
	if err == nil && publishErr == nil && m.nextBeat.isSet() {
		// An idle log has no new leaves, but its new heartbeat must still be published.
		return m.publish(ctx)
	}
	return errors.Join(err, publishErr)
}

// publish signs a revocation head that covers every revocation replayed so far.
// The head carries the newest heartbeat whose size the ledger has reached.
func (m *Monitor) publish(ctx context.Context) (err error) {
	defer func() { m.publishFailed = err != nil }()
	if err := m.appendDeltasToFeed(); err != nil {
		return err
	}
	size := m.ledger.State().Head.Size
	if m.nextBeat.isSet() && m.nextBeat.Size <= size {
		if err := m.adoptNextBeat(ctx); err != nil {
			return err
		}
	}
	if !m.beat.isSet() || m.beat.Size > size {
		return nil
	}
	// A monitor that finds a fork accepts no more heartbeats. To serve revocations
	// after a restart, it needs the last one on disk.
	if err := m.saveHeartbeat(); err != nil {
		return err
	}
	if err := m.feed.Publish(m.beat.note); err != nil {
		return err
	}
	m.published.Store(size)
	return nil
}

// adoptNextBeat makes m.nextBeat the current heartbeat, if its root matches the
// mirror and it is not older than the current one. Otherwise it drops it.
func (m *Monitor) adoptNextBeat(ctx context.Context) error {
	next := m.nextBeat
	mirrored, err := m.mirror.HeadAt(ctx, next.Size)
	if err != nil {
		return err
	}
	m.nextBeat = heartbeat{}
	notOlder := next.Size > m.beat.Size || !next.Time.Before(m.beat.Time)
	if mirrored == next.TreeHead && notOlder {
		m.beat = next
	}
	return nil
}

func (m *Monitor) saveHeartbeat() error {
	if m.beat.note == m.savedNote {
		return nil
	}
	if err := durable.WriteFile(m.path("heartbeat"), []byte(m.beat.note), 0o644); err != nil {
		return err
	}
	m.savedNote = m.beat.note
	return nil
}

// publishSavedHeartbeat publishes a head with the heartbeat from the last run, if
// there is one. That lets a restarted monitor answer while the log is unreachable.
func (m *Monitor) publishSavedHeartbeat() error {
	saved, err := os.ReadFile(m.path("heartbeat"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	beat, err := m.verifier.Heartbeat(string(saved))
	if err != nil {
		return fmt.Errorf("%s: %w; delete it to have a new one fetched", m.path("heartbeat"), err)
	}
	m.beat = heartbeat{beat, string(saved)}
	m.savedNote = string(saved)
	return m.publish(context.Background())
}
