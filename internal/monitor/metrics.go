package monitor

import (
	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/httpx"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/monitor/findings"
	"github.com/receiptlog/receiptlog/internal/monitor/webhook"
)

// newMetrics registers the monitor's gauges, which are computed at each scrape.
func (m *Monitor) newMetrics() *httpx.Metrics {
	metrics := httpx.NewMetrics()
	metrics.WatchDisk(m.Dir)
	for _, state := range []api.MonitorState{api.MonitorOK, api.MonitorStale, api.MonitorMisbehaving} {
		metrics.Gauge("receiptlog_monitor_"+string(state), "1 while the state is "+string(state)+", or else 0.", func() float64 {
			if m.Status().State == state {
				return 1
			}
			return 0
		})
	}
	metrics.Gauge("receiptlog_monitor_size", "Leaves verified.", func() float64 { return float64(m.Status().Size) })
	metrics.Gauge("receiptlog_monitor_lag_leaves", "Leaves that the log has signed for and the monitor has not verified.", func() float64 {
		status := m.Status()
		return float64(status.LogSize - status.Size)
	})
	started := m.Now()
	metrics.Gauge("receiptlog_monitor_lag_seconds", "Age of the heartbeat in the revocation head, or time since the start if there is none.", func() float64 {
		if beat := m.Status().Time; !beat.IsZero() {
			return m.Now().Sub(beat).Seconds()
		}
		return m.Now().Sub(started).Seconds()
	})
	metrics.Gauge("receiptlog_monitor_pending", "Checkpoints and anchors that cannot be checked yet.", func() float64 { return float64(m.pending.Len()) })
	metrics.Gauge("receiptlog_monitor_revoked", "Entries in the revoked set.", func() float64 {
		head, _, _ := m.feed.Prove()
		return float64(head.Count)
	})
	metrics.Gauge("receiptlog_monitor_findings", "Findings raised.", func() float64 { return float64(m.FindingCount()) })
	if m.webhook != nil {
		metrics.Gauge("receiptlog_monitor_webhook_waiting", "Findings that the webhook has not taken yet.", func() float64 { return float64(m.readCount(webhook.Waiting)) })
	}
	return metrics
}

// readCount returns a number from the index, for a metric or a summary line.
func (m *Monitor) readCount(read func(*index.Tx) uint64) (n uint64) {
	// The error is ignored because a damaged index also fails the replay, which Status reports.
	_ = m.ledger.Index.View(func(tx *index.Tx) error {
		n = read(tx)
		return nil
	})
	return n
}

// FindingCount returns how many findings the monitor has raised.
func (m *Monitor) FindingCount() uint64 { return m.readCount(findings.Count) }

// Metrics returns the registry that /metrics serves.
func (m *Monitor) Metrics() *httpx.Metrics { return m.metrics }
