package e2e

import (
	"bytes"
	"strings"
	"testing"
)

func TestVerifyNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.startLog(data)
	receipt := sh.newGateway("gateway")
	sh.run("logctl", "keys", "add", "--issuer", "acme", "gateway.jwks")
	sh.run("logctl", "submit", receipt)
	edit := func(file, old, with string) []byte { return bytes.Replace(sh.read(file), []byte(old), []byte(with), 1) }

	const anchor = "anchors/gateway.anchor.json"
	for want, damaged := range map[string][]byte{
		`member "index"`:           edit(anchor, `"index":`, `"index":-`),
		`member "timestamp_token"`: edit(anchor, `"timestamp_token":"`, `"timestamp_token":"!`),
		`member "time"`:            edit(anchor, `"time":"`, `"time":"x`),
		"cut short":                sh.read(anchor)[:100],
	} {
		o := sh.fail("logctl", "verify", receipt, sh.write("damaged.json", damaged)).says("the anchor is damaged", want, "another copy")
		if strings.Contains(o.stderr, "unmarshal") {
			t.Error(o.stderr)
		}
	}

	encoding := sh.write("encoding.json", edit(receipt, `"alg":"EdDSA"`, `"alg":"EdDSA","note":"unsigned"`))
	if o := sh.fail("logctl", "verify", encoding).says("the same signed content"); strings.Contains(o.stderr, "changed") {
		t.Error(o.stderr)
	}
	sh.fail("logctl", "verify", sh.write("changed.json", edit(receipt, `"permit"`, `"deny"`))).says("it was changed")
}
