package tsa

import (
	"crypto/sha256"
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api/verify/rfc3161"
	"github.com/receiptlog/receiptlog/internal/testenv"
)

var message = []byte("log.example/receipts\n1\n47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=\n")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func pin(pems ...string) *rfc3161.Roots { return must(rfc3161.NewRoots(pems)) }

func TestOpenSSLAcceptsEmbeddedToken(t *testing.T) {
	openssl := testenv.Program(t, "openssl")
	e := must(NewEmbedded("log.example/receipts", time.Now()))
	token := must(e.Stamp(message, time.Now()))
	must(pin(e.RootPEM()).Verify(token, message))
	dir := t.TempDir()
	for name, data := range map[string][]byte{"token.der": token, "root.pem": []byte(e.RootPEM())} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	digest := sha256.Sum256(message)
	cmd := exec.Command(openssl, "ts", "-verify", "-digest", hex.EncodeToString(digest[:]), "-in", "token.der", "-token_in", "-CAfile", "root.pem")
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}
