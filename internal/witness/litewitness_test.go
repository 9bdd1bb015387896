package witness_test

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"filippo.io/torchwood"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/server"
	"github.com/receiptlog/receiptlog/internal/server/servertest"
	"github.com/receiptlog/receiptlog/internal/testenv"
	"github.com/receiptlog/receiptlog/internal/witness"
)

// startAgent serves one key over the ssh-agent protocol, which is where litewitness looks for its own.
func startAgent(t *testing.T, key ed25519.PrivateKey) (socket string) {
	dir := must(os.MkdirTemp("", "agent")) //nolint:usetesting // A socket's path must be short.
	keyring, listener := agent.NewKeyring(), must(net.Listen("unix", filepath.Join(dir, "socket")))
	t.Cleanup(func() { listener.Close(); os.RemoveAll(dir) })
	if err := keyring.Add(agent.AddedKey{PrivateKey: key}); err != nil {
		t.Fatal(err)
	}
	go func() {
		if connection, err := listener.Accept(); err == nil {
			defer connection.Close()
			_ = agent.ServeAgent(keyring, connection) // It ends with litewitness.
		}
	}()
	return listener.Addr().String()
}

func startLitewitness(t *testing.T, trust api.Trust) (vkey, url string) {
	const name = "litewitness.example"
	program, control, db := testenv.Program(t, "litewitness"), testenv.Program(t, "witnessctl"), filepath.Join(t.TempDir(), "db")
	for _, args := range [][]string{{"add-log"}, {"add-key", "-key", trust.CheckpointKey}} {
		if output, err := exec.Command(control, append(args, "-db", db, "-origin", trust.Origin)...).CombinedOutput(); err != nil {
			t.Fatalf("witnessctl: %v: %s", err, output)
		}
	}
	public, private, _ := ed25519.GenerateKey(nil)
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	address := free.Addr().String()
	free.Close()
	cmd := exec.CommandContext(t.Context(), program, "-db", db, "-name", name, "-listen", address,
		"-ssh-agent", startAgent(t, private), "-key", ssh.FingerprintSHA256(must(ssh.NewPublicKey(public))))
	cmd.Stderr = t.Output()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // It is killed.
	eventually(t, "litewitness listened", func() bool {
		connection, err := net.Dial("tcp", address)
		return err == nil && connection.Close() == nil
	})
	return must(torchwood.NewCosignatureSigner(name, private)).Verifier().String(), "http://" + address
}

func TestLitewitnessCosignsBesideOurOwn(t *testing.T) {
	t.Parallel()
	l := servertest.Start(t, server.Config{})
	liteKey, liteURL := startLitewitness(t, l.Trust)
	ours := startPeer(t, "monitor.example", l.Trust)
	policy := fmt.Sprintf("log %s\nwitness lite %s %s\nwitness ours %s %s\ngroup both all lite ours\nquorum both\n",
		l.Trust.CheckpointKey, liteKey, liteURL, ours.Key(), ours.url)
	usePolicy(l, policy)
	backup := backUp(t, l)
	entry := grow(t, l)
	grow(t, l)
	awaitCosigned(t, l, policy)

	proof, witnessed, err := pinning(l, liteKey, ours.Key()).WitnessedProof(t.Context(), entry)
	if err != nil || len(witnessed.Cosignatures) != 2 {
		t.Fatalf("got %+v, %v; want two cosignatures", witnessed, err)
	}
	if err := torchwood.VerifyProof(must(torchwood.ParsePolicy([]byte(policy))), tlog.RecordHash(entry.Statement.Leaf), []byte(proof)); err != nil {
		t.Error(err)
	}

	ours.answerWith(hangUp)
	if err := tryOpen(t, backup); !errors.Is(err, witness.ErrRolledBack) {
		t.Errorf("a backup that only litewitness knows to be old: %v", err)
	}
}
