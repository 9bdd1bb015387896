package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/internal/monitor"
	"github.com/receiptlog/receiptlog/internal/monitor/monitortest"
	"github.com/receiptlog/receiptlog/internal/server"
	"github.com/receiptlog/receiptlog/internal/server/servertest"
	"github.com/receiptlog/receiptlog/internal/story"
	"github.com/receiptlog/receiptlog/internal/testenv"
)

const tour = "../../testdata/tour/"

func TestGoGateway(t *testing.T) {
	t.Parallel()
	testGateway(t, func(s settings, calls, receipts *os.File) error { return run(t.Context(), s, calls, receipts) })
}

func TestNodeGateway(t *testing.T) {
	t.Parallel()
	node := testenv.Program(t, "node")
	testGateway(t, func(s settings, calls, receipts *os.File) error {
		args := []string{"../node/gateway.mjs", "--log", s.log, "--monitor", s.monitor, "--trust", s.trust, "--key", s.key, "--signers", s.signers}
		program := exec.CommandContext(t.Context(), node, append(args, s.chain...)...)
		program.Stdin, program.Stdout, program.Stderr = calls, receipts, t.Output()
		return program.Run()
	})
}

func testGateway(t *testing.T, program func(s settings, calls, receipts *os.File) error) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := read(tour+"gateway.jwk", jwk.ParsePrivate)
	must(err)
	envelope, err := read(tour+"envelope.json", statement.Parse)
	must(err)
	owner := story.Actor{Key: key}
	log := servertest.Start(t, server.Config{})
	log.Register("demo", owner)
	m := monitortest.Start(t, log, monitor.Config{})
	m.CatchUp()

	stdin, calls, err := os.Pipe()
	must(err)
	defer stdin.Close()
	defer calls.Close()
	receipts, stdout, err := os.Pipe()
	must(err)
	defer receipts.Close()
	ended := make(chan error, 1)
	go func() {
		defer stdout.Close()
		ended <- program(settings{log.URL, m.URL, m.TrustPath(), tour + "gateway.jwk", tour + "gateway.jwks", []string{tour + "envelope.json", tour + "ara.json"}}, stdin, stdout)
	}()
	output := json.NewDecoder(receipts)
	call := func(capability string) (receipt aer) {
		t.Helper()
		fmt.Fprintln(calls, capability)
		var entry api.Entry
		if output.Decode(&entry) == io.EOF {
			t.Fatalf("the gateway ended: %v", <-ended)
		}
		_, err := log.Client.Verify(t.Context(), entry.Statement, *entry.Anchor)
		must(err)
		must(json.Unmarshal(entry.Statement, &receipt))
		return receipt
	}

	if got := call("mcp:tickets.read"); got.Outcome != "permit" || got.Mode != "normal" {
		t.Errorf("got %+v", got)
	}
	if got := call("mcp:tickets.delete"); got.Outcome != "deny" || got.Denial != "capability_not_in_scope" {
		t.Errorf("got %+v", got)
	}
	m.CatchUp()
	if found := m.Findings(); len(found) > 0 {
		t.Errorf("the monitor objects to the gateway's receipts: %+v", found)
	}

	log.Submit(story.Statement{Leaf: envelope.Leaf, Signer: owner}.Revoke(owner, "task finished", false))
	m.CatchUp()
	var got aer
	m.Await("a denial", func() bool { got = call("mcp:tickets.read"); return got.Outcome == "deny" })
	if got.Denial != "envelope_revoked" || got.Revocation != (api.Cursor{Epoch: 1, Sequence: 1}) {
		t.Errorf("got %+v", got)
	}
	calls.Close()
	must(<-ended)
}
