package tsatest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Identity is a certificate and its private key.
type Identity struct {
	*x509.Certificate
	Key crypto.Signer
}

// Edit changes an identity before its certificate is signed.
type Edit func(*Identity)

// NewCA returns a certificate authority: a root, if parent is nil.
func NewCA(t testing.TB, name string, parent *Identity, edits ...Edit) *Identity {
	t.Helper()
	return issue(t, name, &x509.Certificate{KeyUsage: x509.KeyUsageCertSign, BasicConstraintsValid: true, IsCA: true}, parent, edits)
}

// NewSigner returns an identity that may sign time-stamps.
func NewSigner(t testing.TB, name string, parent *Identity, edits ...Edit) *Identity {
	t.Helper()
	usage, err := asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}})
	check(t, err)
	return issue(t, name, &x509.Certificate{
		KeyUsage:        x509.KeyUsageDigitalSignature,
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: usage}},
	}, parent, edits)
}

// issue makes a P-256 identity that is valid for a day on each side of now.
func issue(t testing.TB, name string, template *x509.Certificate, parent *Identity, edits []Edit) *Identity {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template.Subject.CommonName = name
	template.NotBefore, template.NotAfter = time.Now().Add(-24*time.Hour), time.Now().Add(24*time.Hour)
	id := &Identity{template, key}
	for _, edit := range edits {
		edit(id)
	}
	if parent == nil {
		parent = id
	}
	der, err := x509.CreateCertificate(rand.Reader, id.Certificate, parent.Certificate, id.Key.Public(), parent.Key)
	check(t, err)
	id.Certificate, err = x509.ParseCertificate(der)
	check(t, err)
	return id
}

// PEM returns the certificate.
func (id *Identity) PEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.Raw}))
}

const config = `[tsa]
default_tsa = authority
[authority]
serial = serial
signer_cert = signer.pem
signer_key = signer.pem
signer_digest = sha256
default_policy = 2.999.1
digests = sha256, sha512
ess_cert_id_alg = sha256
clock_precision_digits = 3
`

// Reply has the openssl program at that path answer a TimeStampReq. Each
// setting is a line of configuration, such as "signer_digest = sha384".
func (id *Identity) Reply(openssl string, query []byte, settings ...string) ([]byte, error) {
	key, err := x509.MarshalPKCS8PrivateKey(id.Key)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "tsatest")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	for name, text := range map[string]string{
		"config":     config + strings.Join(settings, "\n") + "\n",
		"signer.pem": id.PEM() + string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})),
		"serial":     fmt.Sprintf("%016X\n", time.Now().UnixNano()),
		"query":      string(query),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			return nil, err
		}
	}
	cmd := exec.Command(openssl, "ts", "-reply", "-config", "config", "-queryfile", "query", "-out", "reply")
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("openssl ts -reply: %w: %s", err, output)
	}
	return os.ReadFile(filepath.Join(dir, "reply"))
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
