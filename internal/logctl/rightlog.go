package logctl

import (
	"context"
	"errors"
	"fmt"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
)

// errWrongLog marks a server that no waiting will turn into the pinned log.
var errWrongLog = errors.New("nothing was sent to it")

// checkLog comes before a write, since a log publishes for good and its anchor shows
// a mistake too late. It catches a wrong URL; an impostor could replay any answer.
func (f LogFlags) checkLog(ctx context.Context, log *client.Client) error {
	pinned := log.Verifier().Trust()
	served := pinned
	if f.Trust != "" {
		var err error
		if served, err = client.FetchTrust(ctx, f.Log, client.Options{Token: f.Token}); f.lacksToken(err) {
			// Such a log may still take self-keyed statements.
			warn("without a token, %s does not say which log it is, so only its anchors can be held to the trust file", f.Log)
			return nil
		} else if err != nil {
			return err
		}
	}
	// A monitor serves its log's trust file, with its own key added.
	if len(served.Monitors) > 0 {
		if _, isMonitor := monitorState(ctx, f.Log, f.Token); isMonitor {
			return fmt.Errorf("%s is a monitor, not a log, so %w; give logd's URL with --log", f.Log, errWrongLog)
		}
	}
	if served.CheckpointKey != pinned.CheckpointKey {
		return fmt.Errorf("the log at %s, %s, lacks the key that %s pins for %s, so %w; correct --log or --trust", f.Log, served.Origin, f.Trust, pinned.Origin, errWrongLog)
	}
	return nil
}

// lacksToken reports a refusal for want of a token, and not of a wrong one.
func (f LogFlags) lacksToken(err error) bool {
	return f.Token == "" && api.CodeOf(err) == api.CodeUnauthorized
}
