package e2e

import (
	"bytes"
	"os"
	"slices"
	"testing"
)

func TestOutputReplacesOnlyItsOwnKind(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	log := sh.startLog(data)
	m := sh.startMonitor("monitor")
	receipt := userReceipt()
	sh.run("logctl", "submit", sh.write("receipt.json", receipt.Leaf))
	m.catchUp(log)
	secret := sh.read(data + "/admin.jwk")
	precious := sh.write("keys/root.pem", secret)
	for _, c := range []struct {
		command      []string
		clash, fresh string
	}{
		{[]string{"audit", receipt.ID, "--out"}, precious, "bundle.json"},
		{[]string{"sign", "--key", tour("gateway.jwk"), tour("aer.json"), "--out"}, precious, "signed.json"},
		{[]string{"sign", "--key", tour("gateway.jwk"), "--scitt", "--issuer", "a", "--subject", "b", precious, "--out"}, precious, "signed.cose"},
		{[]string{"verify", "receipt.json", "--export"}, "keys", "proof"},
	} {
		sh.fail("logctl", append(c.command, c.clash)...).says(precious, "not overwritten")
		if !bytes.Equal(sh.read(precious), secret) {
			t.Fatalf("%q overwrote a key", c.command)
		}
		for range 2 {
			sh.run("logctl", append(c.command, c.fresh)...)
		}
	}
	stale := sh.write("proof/leaf", []byte("of another statement"))
	sh.run("logctl", "verify", "receipt.json", "--export", "proof")
	if _, err := os.Stat(sh.path(stale)); err == nil {
		t.Error("part of an earlier export was left")
	}
	sh.fail("logctl", "verify", "--export", "proof", sh.write("two.jsonl", slices.Concat(receipt.Leaf, receipt.Leaf))).says("one statement's proof")
}
