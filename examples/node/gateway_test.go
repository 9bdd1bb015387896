package node_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/internal/logd"
	"github.com/receiptlog/receiptlog/internal/monitor"
	"github.com/receiptlog/receiptlog/internal/testkit/logdtest"
	"github.com/receiptlog/receiptlog/internal/testkit/monitortest"
	"github.com/receiptlog/receiptlog/internal/testkit/scenario"
	"github.com/receiptlog/receiptlog/internal/testkit/testenv"
	"github.com/receiptlog/receiptlog/internal/testkit/testproxy"
)

// These tests cover how the gateway talks to its servers. Those in
// decisions_test.go cover its decisions.

const tour = "../../testdata/tour/"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// proxy stands in front of a server. It demands a token, and passes each answer to change.
func proxy(t *testing.T, target, token string, change func(*http.Response) error) string {
	return testproxy.Start(t, &httputil.ReverseProxy{ModifyResponse: change, Rewrite: func(r *httputil.ProxyRequest) {
		if got := r.In.Header.Get("Authorization"); got != "Bearer "+token {
			t.Errorf("%s came with the authorization %q", r.In.URL.Path, got)
		}
		r.SetURL(must(url.Parse(target)))
	}})
}

func TestGateway(t *testing.T) {
	t.Parallel()
	node := testenv.Program(t, "node")
	owner := scenario.Actor{Key: must(jwk.ParsePrivate(must(os.ReadFile(tour + "gateway.jwk"))))}
	log := logdtest.Start(t, logd.Config{})
	log.Register("demo", owner)
	m := monitortest.Start(t, log, monitor.Config{})
	m.CatchUp()

	// call makes one call through a new gateway, and returns all that it prints.
	call := func(monitorURL string, change func(*http.Response) error) (stdout, stderr string) {
		gateway := exec.CommandContext(t.Context(), node, "gateway.mjs",
			"--log", proxy(t, log.URL, "for-the-log", change), "--monitor", monitorURL, "--monitor-token", "for-the-monitor",
			"--trust", m.TrustPath(), "--key", tour+"gateway.jwk", "--roots", tour+"gateway.jwks", "--signers", tour+"gateway.jwks",
			tour+"envelope.json", tour+"ara.json")
		var complaints strings.Builder
		gateway.Env = append(os.Environ(), "RECEIPTLOG_TOKEN=for-the-log")
		gateway.Stdin, gateway.Stderr = strings.NewReader("mcp:tickets.read\n"), &complaints
		out, _ := gateway.Output()
		return string(out), complaints.String()
	}
	monitorURL := proxy(t, m.URL, "for-the-monitor", nil)

	t.Run("sends each server its token", func(t *testing.T) {
		if out, complaints := call(monitorURL, nil); !strings.Contains(out, `"enforcement_outcome":"permit"`) {
			t.Errorf("got %s%s", out, complaints)
		}
	})

	t.Run("verifies each anchor", func(t *testing.T) {
		out, complaints := call(monitorURL, func(r *http.Response) error {
			var anchor api.Anchor
			err := json.NewDecoder(r.Body).Decode(&anchor)
			anchor.Time = anchor.Time.AddDate(-1, 0, 0)
			r.Body = io.NopCloser(bytes.NewReader(must(json.Marshal(anchor))))
			r.Header.Del("Content-Length")
			return err
		})
		if out != "" || !strings.Contains(complaints, "the anchor's time is") {
			t.Errorf("got %s%s", out, complaints)
		}
	})

	t.Run("stops if the log ignores the condition", func(t *testing.T) {
		out, complaints := call(monitorURL, func(r *http.Response) error { r.Header.Del(api.UnlessRevokedHeader); return nil })
		if out != "" || !strings.Contains(complaints, "the log did not check "+api.UnlessRevokedHeader) {
			t.Errorf("got %s%s", out, complaints)
		}
	})

	t.Run("denies what only the log knows to be revoked", func(t *testing.T) {
		head := m.CatchUp()
		lagging := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"entries": [], "deltas": [], "head": %s}`, must(json.Marshal(head)))
		}))
		defer lagging.Close()
		ara := must(statement.Parse(must(os.ReadFile(tour + "ara.json"))))
		log.Submit(scenario.Statement{Leaf: ara.Leaf, Signer: owner}.Revoke(owner, "task finished", false))

		out, complaints := call(lagging.URL, nil)
		var entry api.Entry
		if json.Unmarshal([]byte(out), &entry) != nil || !strings.Contains(out, `"denial_reason":"envelope_revoked"`) {
			t.Fatalf("got %s%s", out, complaints)
		}
		must(log.Client.Verify(t.Context(), entry.Statement, *entry.Anchor))
		m.CatchUp()
		if found := m.Findings(); len(found) > 0 {
			t.Errorf("the monitor objects to the gateway's receipts: %+v", found)
		}
	})
}
