package e2e

import (
	"strings"
	"testing"
)

func TestHelpShowsDefaults(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	for command, texts := range map[string][]string{
		"logd serve":      {"Default: receiptlog-data", "Default: 127.0.0.1:8420"},
		"monitor":         {"Default: receiptlog-data/trust.json", "Default: 127.0.0.1:8421"},
		"logctl keys add": {"Default: receiptlog-data/admin.jwk", "Default: http://127.0.0.1:8420"},
		"logctl status":   {"Default: http://127.0.0.1:8421"},
		"logctl submit":   {"Default: anchors"},
		"logctl verify":   {"Default: anchors", "bundle", "fork"},
	} {
		words := strings.Fields(command)
		help := sh.run(words[0], append(words[1:], "--help")...)
		help.stdout = strings.Join(strings.Fields(help.stdout), " ")
		help.says(texts...)
	}
}

func TestWrongCommandLinesExitWith80(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.startLog(data)
	sh.startMonitor("monitor")
	for line, remedy := range map[string]string{
		"submit --follow a b":        "takes one file",
		"submit --hash-only a":       "--key",
		"revoke --key k":             "--target-key",
		"status":                     "--target-key",
		"audit":                      "--index",
		"search --csv --json":        "cannot go with",
		"search --since yesterday":   "7d",
		"sign --key k --scitt a":     "--issuer and --subject",
		"sign --key k --subject s a": "add --scitt",
		"bench --clients 0":          "above zero",
	} {
		if o := sh.fail("logctl", strings.Fields(line)...).says(remedy); o.status != 80 {
			t.Errorf("logctl %s ended with %d", line, o.status)
		}
	}
}

func TestSearchTakesDaysAndHintsAtKinds(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	log := sh.startLog(data)
	m := sh.startMonitor("monitor")
	logReceipt(t, log)
	m.catchUp(log)
	sh.run("logctl", "search", "--kind", "drp.receipt", "--since", "7d").says("1 match ")
	if o := sh.run("logctl", "search", "--kind", "drp.receipt", "--until", "7d").says("0 matches"); strings.Contains(o.stderr, "--kind") {
		t.Error(o.stderr)
	}
	sh.run("logctl", "search", "--kind", "aer").says(`"aer" is not a kind`, "agentroa.aer")
}

func TestKeysAddShowsTheTerms(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.startLog(data)
	add := []string{"keys", "add", "--issuer", "acme", tour("gateway.jwks")}
	sh.run("logctl", add...).says("Terms: any kind, any date.")
	sh.run("logctl", append(add, "--valid-until", "2030-01-01", "--kinds", "agentroa.aer", "--revokes-all")...).
		says("Terms: until 2030-01-01T00:00:00Z, agentroa.aer, revokes for all.")
}
