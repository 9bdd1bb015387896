package e2e

import (
	"bytes"
	"slices"
	"strconv"
	"testing"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify"
)

func TestAuditWritesABundleThatVerifiesOffline(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	log := sh.startLog("log")
	m := sh.startMonitor("monitor")
	sh.run("logctl", "keys", "add", "--key", "log/admin.jwk", "--issuer", "demo", tour("gateway.jwks"))
	ara := *decode[api.Entry](t, []byte(sh.run("logctl", "submit", "--json", tour("ara.json")).stdout)).Anchor
	sh.run("logctl", "submit", tour("aer.json"))
	m.catchUp(log)
	sh.run("logctl", "audit", ara.ID).says("unresolved", "Verdict: UNDECIDED")

	sh.run("logctl", "submit", tour("envelope.json"))
	sh.run("logctl", "revoke", "--key", tour("gateway.jwk"), "--reason", "task \x1b[2Jfinished", tour("envelope.json"))
	m.catchUp(log)
	sh.run("logctl", "audit", "--index", strconv.FormatUint(ara.Index, 10)).says(" grants ", "1 routine call", "REVOKED from above", `"task \x1b[2Jfinished"`, "Verdict: AUTHORIZED")
	nodes := decode[api.Story](t, []byte(sh.run("logctl", "audit", "--json", ara.ID).stdout)).Nodes
	sh.run("logctl", "audit", nodes[len(nodes)-1].ID).says(" used ")
	sh.fail("logctl", "audit").says("either the id")
	sh.fail("logctl", "audit", "ara:none").says("no delegation or action")
	sh.run("logctl", "audit", ara.ID, "--out", "bundle.json").says("Verdict: AUTHORIZED", "Wrote bundle.json")
	log.stop()
	sh.fail("logctl", "audit", ara.ID, "--out", "second.json").says("no log answers")
	m.stop()

	t.Log(sh.run("logctl", "verify", "bundle.json").says("bundle.json: verified", "Verdict: AUTHORIZED", "cannot prove", "no outside authority").stdout)
	if got := decode[verify.Audited](t, []byte(sh.run("logctl", "verify", "--json", "bundle.json").stdout)); got.Subject != ara.Index || got.Entries != 4 {
		t.Errorf("got %+v", got)
	}
	sh.fail("logctl", "verify", "bundle.json", "--independent").says("no outside authority dates 4")
	sh.fail("logctl", "verify", "bundle.json", "--trust", "log/trust.json").says("pins no monitor")
	file := sh.read("bundle.json")
	sh.pipe(bytes.NewReader(file), "logctl", "verify", "-").says("-: verified", "Verdict: AUTHORIZED")
	for _, mixed := range [][]byte{slices.Concat([]byte(`{"a":1}`), file), slices.Concat(file, []byte(`{"a":1}`))} {
		if o := sh.pipe(bytes.NewReader(mixed), "logctl", "verify", "-").says("-: verified", "NOT verified"); o.status != 1 {
			t.Errorf("a good bundle beside a bad statement ended with status %d", o.status)
		}
	}
	sh.fail("logctl", "verify", sh.write("cut.json", file[:len(file)/2])).says("the bundle is damaged")
	sh.fail("logctl", "verify", sh.write("altered.json", bytes.Replace(file, []byte(`"permit"`), []byte(`"deny"`), 1))).says("NOT verified", "was changed")
}

func TestAuditNamesWhatABundleNeeds(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	gateway, auditor := sh.newToken("gateway", "submit"), sh.newToken("auditor", "read")
	log := sh.startLog("log", "--tokens", "tokens.json", "--public-checkpoints")
	m := sh.startMonitor("monitor", "--log-token", auditor)
	receipt := userReceipt()
	sh.run("logctl", "submit", "--token", gateway, sh.write("receipt.json", receipt.Leaf))
	m.catchUp(log)
	audit := []string{"audit", receipt.ID, "--out", "bundle.json"}
	sh.fail("logctl", append(audit, "--trust", "log/trust.json")...).says("pins no monitor", "receiptlog-monitor/trust.json")
	sh.fail("logctl", audit...).says("--log-token")
	sh.fail("logctl", append(audit, "--log-token", gateway)...).says("may read", "--log-token")
	sh.run("logctl", append(audit, "--log-token", auditor)...).says("Wrote bundle.json")
}
