package logctl

import (
	"context"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
)

const stateTimeout = 5 * time.Second

// monitorState asks a server where it stands, and reports whether it answered as
// a monitor. It gives no error, since the command's own requests meet the same one.
func monitorState(ctx context.Context, url, token string) (api.MonitorStatus, bool) {
	ctx, cancel := context.WithTimeout(ctx, stateTimeout)
	defer cancel()
	status, err := client.FetchMonitorStatus(ctx, url, client.Options{Token: token, Attempts: 1})
	return status, err == nil && status.State != ""
}

// warnOfState speaks up for a monitor that goes on answering about a log that it cannot vouch for.
func (f MonitorFlags) warnOfState(ctx context.Context) {
	switch status, _ := monitorState(ctx, f.Monitor, f.Token); status.State {
	case api.MonitorMisbehaving:
		warn("warning: the monitor has caught the log misbehaving: %s. Do not rely on this answer; the monitor's /v1/status names the evidence.", strings.TrimSuffix(status.Reason, "."))
	case api.MonitorStale:
		warn("warning: the monitor is stale: %s. This answer may lack the latest entries and revocations; ask again later, or ask another monitor.", strings.TrimSuffix(status.Reason, "."))
	}
}
