package api

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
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
func ParseHash(s string) (h Hash, err error) {
	err = h.UnmarshalText([]byte(s))
	return h, err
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
func (h *Hash) UnmarshalText(text []byte) error {
	for _, encoding := range hashEncodings {
		b, err := encoding.AppendDecode(h[:0], bytes.TrimSuffix(text, []byte("=")))
		if err == nil && len(b) == sha256.Size {
			*h = Hash(b)
			return nil
		}
	}
	*h = Hash{}
	return fmt.Errorf("%.80q is not the base64 of a 32-byte hash", text)
}

var hashEncodings = []*base64.Encoding{base64.RawStdEncoding.Strict(), base64.RawURLEncoding.Strict()}
