package api

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
)

// Hash is a SHA-256 value: a tree node, a digest or a key's RFC 7638
// thumbprint. It is written in standard base64.
type Hash [sha256.Size]byte

// LeafHash returns the RFC 6962 hash of a leaf.
func LeafHash(leaf []byte) Hash {
	h := sha256.New()
	h.Write([]byte{0})
	h.Write(leaf)
	return Hash(h.Sum(nil))
}

// ParseHash reads standard base64. It also reads base64url, in which JOSE
// libraries print thumbprints.
func ParseHash(s string) (Hash, error) {
	encoding := base64.RawStdEncoding
	if strings.ContainsAny(s, "-_") {
		encoding = base64.RawURLEncoding
	}
	b, err := encoding.Strict().DecodeString(strings.TrimSuffix(s, "="))
	if err != nil || len(b) != sha256.Size {
		return Hash{}, fmt.Errorf("%.80q is not the base64 of a 32-byte hash", s)
	}
	return Hash(b), nil
}

// String returns the hash in standard base64.
func (h Hash) String() string { return base64.StdEncoding.EncodeToString(h[:]) }

// IsZero reports whether the hash is unset.
func (h Hash) IsZero() bool { return h == Hash{} }

// MarshalText implements [encoding.TextMarshaler].
func (h Hash) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, h[:]), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hash) UnmarshalText(text []byte) (err error) {
	*h, err = ParseHash(string(text))
	return err
}
