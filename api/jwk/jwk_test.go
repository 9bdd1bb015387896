package jwk_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa65"

	"github.com/receiptlog/receiptlog/api/jwk"
)

// The test vectors of RFC 7638, section 3.1, and RFC 8037, appendix A.
const (
	rsaKey = `{"kty":"RSA","e":"AQAB","alg":"RS256","kid":"2011-04-29","n":"0vx7agoebGcQSuuPiLJXZptN9nndrQmbXEps2aiAFbWhM78LhWx4cbbfAAtVT86zwu1RK7aPFFxuhDR1L6tSoc_BJECP` +
		`ebWKRXjBZCiFV4n3oknjhMstn64tZ_2W-5JsGY4Hc5n9yBXArwl93lqt7_RN5w6Cf0h4QyQ5v-65YGjQR0_FDW2QvzqY368QQMicAtaSqzs8KJZgnYb9c7d0zgdAZHzu6qMQ` +
		`vRL5hajrn1n91CbOpbISD08qNLyrdkt-bFTWhAI4vMQFh6WeZu0fM4lFd2NcRwr3XPksINHaQ-G_xBniIqbw0Ls1jF44-csFCur-kEgU8awapJzKnqDKgw"}`
	edKey        = `{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}`
	edPrivateKey = `{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo","d":"nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A"}`
)

var encode = base64.RawURLEncoding.EncodeToString

// must is for calls that cannot fail on what these tests give them.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func parse(text string) (key jwk.Key, err error) {
	err = json.Unmarshal([]byte(text), &key)
	return key, err
}

func TestThumbprints(t *testing.T) {
	const edThumbprint = "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"
	digest := func(text string) string { sum := sha256.Sum256([]byte(text)); return encode(sum[:]) }
	point := must(must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)).PublicKey.Bytes())
	ec := fmt.Sprintf(`{"crv":"P-521","kty":"EC","x":%q,"y":%q}`, encode(point[1:67]), encode(point[67:]))
	public, _ := mldsa65.NewKeyFromSeed(new([mldsa65.SeedSize]byte))
	mldsa := fmt.Sprintf(`{"alg":"ML-DSA-65","kty":"AKP","pub":%q}`, encode(public.Bytes()))

	for text, want := range map[string]string{
		rsaKey: "NzbLsXh8uDCcd-6MNwXF4W_7noWXFZAfHkxZsRGC9Xs",
		edKey:  edThumbprint,
		ec:     digest(ec),
		mldsa:  digest(mldsa),
		// One key has one hash, or a revoked key could come back under another spelling.
		strings.Replace(edKey, `URo"`, `URo=","kid":"k","alg":"EdDSA","use":"sig","y":"AA"`, 1): edThumbprint,
		strings.Replace(edKey, `URo"`, `URp"`, 1):                                               edThumbprint,
	} {
		key := must(parse(text))
		again := must(parse(string(must(json.Marshal(key)))))
		if hash := key.Hash(); encode(hash[:]) != want || again.Hash() != hash || again.ID != key.ID {
			t.Errorf("%.80s: the hash is %s, want %s; it reads back as %x, kid %q", text, encode(hash[:]), want, again.Hash(), again.ID)
		}
	}
}

func TestBadPublicKeys(t *testing.T) {
	zero := encode(make([]byte, 32))
	for text, cause := range map[string]string{
		`"text"`:                        "not a JWK",
		`{}`:                            "not supported",
		`{"kty":"oct","k":"AA"}`:        "not supported",
		`{"kty":"OKP","crv":"X25519"}`:  "X25519",
		`{"kty":"OKP","crv":"Ed25519"}`: `"x" is missing`,
		`{"kty":"OKP","crv":"Ed25519","x":"AAAA"}`:                         "32 bytes",
		`{"kty":"OKP","crv":"Ed25519","x":"` + zero + `"}`:                 "small order",
		`{"kty":"OKP","crv":"Ed25519","x":"AQ` + zero[2:] + `"}`:           "small order",
		`{"kty":"EC","crv":"P-256","x":"` + zero + `","y":"` + zero + `"}`: "not a point",
		`{"kty":"RSA","e":"AQAB","n":"` + strings.Repeat("_", 172) + `"}`:  "2048 to 8192",
		`{"kty":"RSA","e":"AQAB","n":"` + strings.Repeat("_", 1368) + `"}`: "2048 to 8192",
		`{"kty":"AKP","alg":"ML-DSA-65","pub":"AAAA"}`:                     "",
		strings.Replace(rsaKey, "AQAB", "AQABAQAB", 1):                     "exponent",
		strings.Replace(edKey, `"x"`, `"x":"`+zero+`","x"`, 1):             "duplicate",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.80s: got %v, want an error about %q", text, err, cause)
		}
	}
}

func TestPrivateKeysAreRefusedAsPublic(t *testing.T) {
	for _, text := range []string{
		edPrivateKey, string(must(must(jwk.Generate(jwk.ES256, "")).Export())),
		strings.Replace(rsaKey, `"e"`, `"d":"AA","e"`, 1), `{"kty":"AKP","alg":"ML-DSA-65","priv":"AA"}`,
	} {
		var set jwk.Set
		if err := json.Unmarshal([]byte(`{"keys":[`+edKey+`,`+text+`]}`), &set); !errors.Is(err, jwk.ErrPrivate) {
			t.Errorf("%.40s: got %v", text, err)
		}
	}
}

func TestPrivateKeys(t *testing.T) {
	message := []byte("message")
	for alg, other := range map[jwk.Algorithm]jwk.Algorithm{jwk.EdDSA: jwk.ES256, jwk.ES256: jwk.ES384} {
		made := must(jwk.Generate(alg, "k"))
		exported, public := must(made.Export()), made.Public()
		key := must(jwk.ParsePrivate(exported))
		signature := must(key.Sign(message))
		switch {
		case key.Public().ID != "k" || public.Algorithm() != alg || !public.Verify(alg, message, signature):
			t.Errorf("%s: the key did not survive its export", alg)
		case public.Verify(other, message, signature) || public.Verify(alg, message[1:], signature),
			public.Verify(alg, message, append(signature, 0)) || public.Verify(alg, message, nil),
			(jwk.Key{}).Verify(alg, message, signature):
			t.Errorf("%s: a bad signature passed", alg)
		}

		var secret struct{ D string }
		if err := json.Unmarshal(exported, &secret); err != nil {
			t.Fatal(err)
		}
		if written := must(json.Marshal([]any{key, key.Public()})); bytes.Contains(written, []byte(secret.D)) {
			t.Errorf("%s: the private key leaked into %s", alg, written)
		}
		mixed := bytes.Replace(must(must(jwk.Generate(alg, "")).Export()), []byte(`"d":`), []byte(`"d":"`+secret.D+`","was":`), 1)
		if _, err := jwk.ParsePrivate(mixed); err == nil || !strings.Contains(err.Error(), "do not belong together") {
			t.Errorf("%s: got %v for halves of two keys", alg, err)
		}
	}
}

func TestBadPrivateKeys(t *testing.T) {
	for text, cause := range map[string]string{
		edKey: "this is a public key",
		strings.Replace(edPrivateKey, "nWGx", "", 1):      "cannot sign",
		strings.Replace(rsaKey, `"e"`, `"d":"AA","e"`, 1): "cannot sign with this RSA key",
		"-----BEGIN PRIVATE KEY-----":                     "not a JWK",
	} {
		if _, err := jwk.ParsePrivate([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.40s: got %v, want an error about %q", text, err, cause)
		}
	}
	if _, err := jwk.NewPrivate(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), ""); err == nil {
		t.Error("a P-384 key can sign")
	}
}

func FuzzJWK(f *testing.F) {
	for _, seed := range []string{rsaKey, edKey, edPrivateKey, string(must(must(jwk.Generate(jwk.ES256, "k")).Export()))} {
		f.Add([]byte(seed))
	}
	f.Add([]byte(strings.Replace(rsaKey, `"AQAB"`, `"AA"`, 1)))
	f.Fuzz(func(t *testing.T, data []byte) {
		var key jwk.Key
		if private, err := jwk.ParsePrivate(data); err == nil {
			if !errors.Is(key.UnmarshalJSON(data), jwk.ErrPrivate) {
				t.Fatal("a private key passed as a public one")
			}
			key = private.Public()
		} else if key.UnmarshalJSON(data) != nil {
			return
		}
		if again := must(parse(string(must(key.MarshalJSON())))); again.Hash() != key.Hash() || again.ID != key.ID {
			t.Fatal("the key does not read back")
		}
		if key.Verify(key.Algorithm(), data, make([]byte, 64)) {
			t.Fatal("a signature of zeros passed")
		}
	})
}
