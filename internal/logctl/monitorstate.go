package logctl

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

const (
	stateTimeout  = 5 * time.Second
	maxStateBytes = 1 << 20
)

// monitorState asks a server where it stands, and reports whether it answered as
// a monitor. It gives no error, since the command's own requests meet the same one.
func monitorState(ctx context.Context, url, token string) (status api.MonitorStatus, _ bool) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimRight(url, "/")+"/v1/status", nil)
	if err != nil {
		return status, false
	}
	if token = strings.TrimSpace(token); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	asker := &http.Client{Timeout: stateTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := asker.Do(request)
	if err != nil {
		return status, false
	}
	defer response.Body.Close()
	err = json.NewDecoder(io.LimitReader(response.Body, maxStateBytes)).Decode(&status)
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
