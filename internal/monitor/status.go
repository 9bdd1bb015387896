package monitor

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

// Status returns the monitor's current state, the reason for it, and how far it has verified the log.
func (m *Monitor) Status() api.MonitorStatus {
	head, _, _ := m.feed.Prove()
	status := api.MonitorStatus{
		Origin: m.Trust.Origin, State: api.MonitorOK,
		Size: m.ledger.State().Head.Size, LogSize: m.logSize.Load(), Time: head.Heartbeat.Time,
		Evidence: slices.Sorted(maps.Keys(m.evidence.All())),
	}
	if len(status.Evidence) > 0 {
		status.State = api.MonitorMisbehaving
		status.Reason = "the log has contradicted what it signed; the findings say how, and logctl verify checks the evidence"
		return status
	}
	status.Reason = m.staleReason(status)
	if status.Reason != "" {
		status.State = api.MonitorStale
	}
	return status
}

// staleReason says why the state is stale, or returns "" if it is not. A failed
// fetch does not make it stale while the last heartbeat is still recent.
func (m *Monitor) staleReason(status api.MonitorStatus) string {
	var followErr error
	if last := m.followErr.Load(); last != nil {
		followErr = *last
	}
	// Retrying cannot fix rules that this release does not know, so report them at once.
	if api.CodeOf(followErr) == api.CodeUnsupportedRules {
		return followErr.Error()
	}
	cause := ""
	if followErr != nil {
		cause = ": " + followErr.Error()
	} else if status.Size < status.LogSize {
		cause = fmt.Sprintf(": the monitor has verified %d leaves of %d", status.Size, status.LogSize)
	}
	if status.Time.IsZero() {
		return "the monitor has not yet caught up with a heartbeat of the log" + cause
	}
	if m.Now().Sub(status.Time) > m.StaleAfter {
		return "the last heartbeat that the monitor caught up with is from " + status.Time.Format(time.RFC3339) + cause
	}
	for _, p := range m.pending.All() {
		if m.Now().Sub(p.Seen) > m.StaleAfter {
			return fmt.Sprintf("the log signed a tree of size %d, and has not published all of it with its stamp", p.Head.Size)
		}
	}
	return ""
}
