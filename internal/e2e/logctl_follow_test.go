package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/receiptlog/receiptlog/api"
)

const followed = "receipts.jsonl"

func (sh *shell) append(name, text string) {
	sh.t.Helper()
	file, err := os.OpenFile(sh.path(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(sh.t, err)
	defer file.Close()
	_, err = file.WriteString(text)
	must(sh.t, err)
}

// awaitFollowed waits until the saved anchors are those of exactly these receipts.
func (sh *shell) awaitFollowed(follower *process, receipts []string) {
	sh.t.Helper()
	eventually(sh.t, func() error {
		saved, _ := os.ReadFile(sh.path("anchors/receipts.anchors.jsonl"))
		anchors := jsonLines[api.Anchor](sh.t, string(saved[:strings.LastIndexByte(string(saved), '\n')+1]))
		if !slices.EqualFunc(anchors, receipts, func(a api.Anchor, receipt string) bool { return a.LeafHash == api.LeafHash([]byte(receipt)) }) {
			return fmt.Errorf("%d receipts have %d anchors:\n%s", len(receipts), len(anchors), follower)
		}
		return nil
	})
}

func TestFollowKeepsUpWithAGatewaysFile(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	log := sh.startLog(data)
	r := enrolledReceipts(t, log, 10)
	follow := func() *process { return sh.start("logctl", "submit", "--follow", followed) }

	follower := follow()
	follower.await("waiting for receipts.jsonl")
	sh.append(followed, r[0]+"\n"+r[1][:300])
	sh.awaitFollowed(follower, r[:1])
	sh.append(followed, r[1][300:]+"\n"+r[2][:300])
	sh.awaitFollowed(follower, r[:2])
	follower.stop()

	follower = follow()
	follower.await("resuming receipts.jsonl after its first 2 statements")
	sh.append(followed, r[2][300:]+"\n")
	sh.awaitFollowed(follower, r[:3])

	t.Log("emptied, and at once longer than before")
	sh.write(followed, []byte(strings.Join(r[3:7], "\n")+"\n"))
	sh.awaitFollowed(follower, r[:7])

	t.Log("rotated, with a last line to the old file")
	must(t, os.Rename(sh.path(followed), sh.path("old")))
	sh.write(followed, nil)
	sh.append("old", r[7]+"\n")
	sh.append(followed, r[8]+"\n")
	sh.awaitFollowed(follower, r[:9])
	follower.stop()

	t.Log("rotated while nobody followed, and with the log down")
	log.stop()
	sh.write(followed, []byte(r[9]+"\n"))
	follower = follow()
	follower.await("(?s)submit the old file too.*waiting for the log")
	sh.start("logd", "--listen", strings.TrimPrefix(log.url, "http://"))
	sh.awaitFollowed(follower, r)
	follower.stop()
}

func TestFollowTriesAgainWhatTheLogRefused(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	r := enrolledReceipts(t, sh.startLog(data), 2)
	early := strings.TrimSpace(string(sh.read(sh.newGateway("gateway"))))
	sh.append(followed, early+"\n")
	follower := sh.start("logctl", "submit", "--follow", followed)
	follower.await("unknown_key")
	for i, receipt := range r {
		sh.append(followed, receipt+"\n")
		sh.awaitFollowed(follower, r[:i+1])
	}
	follower.kill()

	sh.run("logctl", "keys", "add", "--issuer", "acme", "gateway.jwks")
	follower = sh.start("logctl", "submit", "--follow", followed)
	follower.await("receipts.jsonl:3: .* was already logged")
	sh.awaitFollowed(follower, append(r, early))
	follower.stop()
}
