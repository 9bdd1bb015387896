package e2e

import (
	"testing"

	"github.com/receiptlog/receiptlog/api"
)

func TestNothingIsSentToAServerThatIsNotThePinnedLog(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	other := sh.startLog("other", "--origin", "example.com/log")
	sh.startLog(data, "--origin", "example.com/log")
	m := sh.startMonitor("monitor")
	receipt, key := tour("drp-receipt.json"), tour("user.jwk")
	for _, write := range [][]string{
		{"submit", receipt},
		{"submit", "--follow", receipt},
		{"submit", "--hash-only", "--key", key, receipt},
		{"revoke", "--key", key, receipt},
	} {
		sh.fail("logctl", append(write, "--log", other.url)...).says("lacks the key", "nothing was sent", "--log or --trust")
		sh.fail("logctl", append(write, "--log", m.url)...).says("is a monitor, not a log")
	}
	sh.fail("logctl", "submit", receipt, "--log", m.url, "--trust", "").says("is a monitor, not a log")
	if size := decode[api.HeartbeatAnswer](t, get(t, other.url+"/v1/heartbeat")).Size; size != 2 {
		t.Errorf("the other log has grown to %d leaves", size)
	}
}
