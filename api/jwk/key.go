// Package jwk reads and writes JSON Web Keys (RFC 7517), and signs and verifies
// with them.
//
// A [Key] is a public key: Ed25519, P-256, P-384, P-521, RSA or ML-DSA-65. It
// marshals to and from JSON, and cannot hold private material, so publishing
// one is always safe:
//
//	{"kty": "OKP", "crv": "Ed25519", "kid": "gateway", "x": "O9xLPgdi…"}
//
// A [PrivateKey] is Ed25519 or P-256. Make one with [Generate], save it with
// [PrivateKey.Export], and load it with [ParsePrivate].
//
// A key has two names. Its ID, the JWK's kid, is chosen by its owner and need
// not be unique. Its [Key.Hash], the RFC 7638 thumbprint, is what identifies a
// signer everywhere in receiptlog.
package jwk

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"filippo.io/edwards25519"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"github.com/go-json-experiment/json"
)

// ErrPrivate reports a private key where a public one belongs.
var ErrPrivate = errors.New("this is a private key; give only its public half")

// The upper limit bounds the time that verifying one statement can take.
const minRSABits, maxRSABits = 2048, 8192

// Key is a public key and, optionally, the name that statements call it by.
type Key struct {
	// ID is the JWK's kid.
	ID string

	public  crypto.PublicKey
	members members
	hash    [sha256.Size]byte
}

// Set is a JWK Set.
type Set struct {
	Keys []Key `json:"keys"`
}

// members is the JSON form of a key. The fields are in alphabetical order,
// which is how RFC 7638 hashes them.
type members struct {
	Alg string `json:"alg,omitempty"`
	Crv string `json:"crv,omitempty"`
	D   string `json:"d,omitempty"`
	E   string `json:"e,omitempty"`
	Kid string `json:"kid,omitempty"`
	Kty string `json:"kty"`
	N   string `json:"n,omitempty"`
	// Priv is the private part of an ML-DSA key.
	Priv string `json:"priv,omitempty"`
	Pub  string `json:"pub,omitempty"`
	X    string `json:"x,omitempty"`
	Y    string `json:"y,omitempty"`
}

var curves = map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384(), "P-521": elliptic.P521()}

// New wraps a public key, with id as its kid. The key is an ed25519.PublicKey,
// an *ecdsa.PublicKey, an *rsa.PublicKey or CIRCL's *mldsa65.PublicKey.
func New(public crypto.PublicKey, id string) (Key, error) {
	var m members
	switch k := public.(type) {
	case ed25519.PublicKey:
		if len(k) != ed25519.PublicKeySize {
			return Key{}, fmt.Errorf("an Ed25519 key has %d bytes, not %d", ed25519.PublicKeySize, len(k))
		}
		if hasSmallOrder(k) {
			return Key{}, errors.New("this Ed25519 key has small order, so anyone can sign for it; is it a placeholder?")
		}
		m = members{Kty: "OKP", Crv: "Ed25519", X: encode(k)}
	case *ecdsa.PublicKey:
		point, err := k.Bytes()
		if err != nil || curves[k.Params().Name] == nil {
			return Key{}, errors.New("an EC key must be a point on P-256, P-384 or P-521")
		}
		half := len(point) / 2
		m = members{Kty: "EC", Crv: k.Params().Name, X: encode(point[1 : 1+half]), Y: encode(point[1+half:])}
	case *rsa.PublicKey:
		if bits := k.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return Key{}, fmt.Errorf("an RSA key must have %d to %d bits, not %d", minRSABits, maxRSABits, bits)
		}
		m = members{Kty: "RSA", N: encode(k.N.Bytes()), E: encode(big.NewInt(int64(k.E)).Bytes())}
	case *mldsa65.PublicKey:
		m = members{Kty: "AKP", Alg: string(MLDSA65), Pub: encode(k.Bytes())}
	default:
		return Key{}, fmt.Errorf("keys of type %T are not supported", public)
	}
	// At this point m has only the members that the thumbprint covers.
	required, err := json.Marshal(m)
	if err != nil {
		return Key{}, err
	}
	return Key{ID: id, public: public, members: m, hash: sha256.Sum256(required)}, nil
}

// hasSmallOrder reports whether key is one of the few points, such as all
// zeros, under which a signature can be made without any secret.
func hasSmallOrder(key ed25519.PublicKey) bool {
	point, err := new(edwards25519.Point).SetBytes(key)
	return err == nil && point.MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1
}

// Public returns the key in the form that the crypto packages use.
func (k Key) Public() crypto.PublicKey { return k.public }

// Hash returns the key's RFC 7638 thumbprint.
func (k Key) Hash() [sha256.Size]byte { return k.hash }

// IsZero reports whether k holds no key.
func (k Key) IsZero() bool { return k.public == nil }

// Type names the key's curve or family, such as "Ed25519" or "RSA".
func (k Key) Type() string {
	switch {
	case k.members.Crv != "":
		return k.members.Crv
	case k.members.Alg != "":
		return k.members.Alg
	}
	return k.members.Kty
}

// MarshalJSON writes the key as a JWK.
func (k Key) MarshalJSON() ([]byte, error) {
	if k.IsZero() {
		return nil, errors.New("the key is empty")
	}
	m := k.members
	m.Kid = k.ID
	// An exponent of zero verifies nothing, but the released rules admit it. So it
	// must read back, or one such key would spoil each list of keys that holds it.
	if m.Kty == "RSA" && m.E == "" {
		m.E = encode([]byte{0})
	}
	return json.Marshal(m)
}

// UnmarshalJSON reads a public JWK. It refuses a private one with [ErrPrivate].
func (k *Key) UnmarshalJSON(data []byte) error {
	var m members
	if err := json.Unmarshal(data, &m); err != nil {
		return fmt.Errorf("not a JWK: %w", err)
	}
	if m.D != "" || m.Priv != "" {
		return ErrPrivate
	}
	key, err := m.key()
	if err != nil {
		return err
	}
	*k = key
	return nil
}

// key returns the public key, ignoring any private members.
func (m members) key() (Key, error) {
	public, err := m.public()
	if err != nil {
		return Key{}, err
	}
	return New(public, m.Kid)
}

func (m members) public() (crypto.PublicKey, error) {
	switch {
	case m.Kty == "OKP" && m.Crv == "Ed25519":
		x, err := decode("x", m.X)
		return ed25519.PublicKey(x), err
	case m.Kty == "EC" && curves[m.Crv] != nil:
		x, xErr := decode("x", m.X)
		y, yErr := decode("y", m.Y)
		if err := errors.Join(xErr, yErr); err != nil {
			return nil, err
		}
		// An uncompressed point is the byte 4, then x, then y.
		public, err := ecdsa.ParseUncompressedPublicKey(curves[m.Crv], append(append([]byte{4}, x...), y...))
		if err != nil || len(x) != len(y) {
			return nil, fmt.Errorf("the JWK's x and y are not a point on %s", m.Crv)
		}
		return public, nil
	case m.Kty == "RSA":
		n, nErr := decode("n", m.N)
		e, eErr := decode("e", m.E)
		if len(e) > 4 {
			return nil, errors.New("the JWK's exponent is too large")
		}
		return &rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(new(big.Int).SetBytes(e).Int64())}, errors.Join(nErr, eErr)
	case m.Kty == "AKP" && m.Alg == string(MLDSA65):
		pub, err := decode("pub", m.Pub)
		if err != nil {
			return nil, err
		}
		public := new(mldsa65.PublicKey)
		return public, public.UnmarshalBinary(pub)
	}
	return nil, fmt.Errorf("a JWK with kty %.20q and crv %.20q is not supported; use Ed25519, P-256, P-384, P-521, RSA or ML-DSA-65", m.Kty, m.Crv)
}

func encode(b []byte) string { return base64.RawURLEncoding.EncodeToString(b) }

func decode(name, value string) ([]byte, error) {
	b, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(value, "="))
	if err != nil || len(b) == 0 {
		return nil, fmt.Errorf("the JWK's %q is missing or not base64url", name)
	}
	return b, nil
}
