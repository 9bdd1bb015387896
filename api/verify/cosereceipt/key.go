package cosereceipt

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

var errNotP256 = errors.New("a receipt key must be a P-256 key")

const (
	keyTypeEC2 = 2
	curveP256  = 1
)

// coseKey without its ID and algorithm is the input to the thumbprint.
type coseKey struct {
	Type int    `cbor:"1,keyasint"`
	ID   []byte `cbor:"2,keyasint,omitempty"`
	// Algorithm is optional in COSE, but some libraries import no key without it.
	Algorithm int    `cbor:"3,keyasint,omitempty"`
	Curve     int    `cbor:"-1,keyasint"`
	X         []byte `cbor:"-2,keyasint"`
	Y         []byte `cbor:"-3,keyasint"`
}

func newCOSEKey(pub *ecdsa.PublicKey) (coseKey, error) {
	if pub == nil || pub.Curve != elliptic.P256() {
		return coseKey{}, errNotP256
	}
	point, err := pub.Bytes()
	if err != nil {
		return coseKey{}, fmt.Errorf("%w: %w", errNotP256, err)
	}
	key := coseKey{Type: keyTypeEC2, Curve: curveP256, X: point[1 : 1+coordinateBytes], Y: point[1+coordinateBytes:]}
	required, err := encoding.Marshal(key)
	thumbprint := sha256.Sum256(required)
	key.ID, key.Algorithm = thumbprint[:], algorithmES256
	return key, err
}

// KeyID returns the RFC 9679 thumbprint of a P-256 key.
func KeyID(pub *ecdsa.PublicKey) ([]byte, error) {
	key, err := newCOSEKey(pub)
	return key.ID, err
}

// Key encodes a P-256 key as a COSE_Key whose kid is its [KeyID].
func Key(pub *ecdsa.PublicKey) ([]byte, error) {
	key, err := newCOSEKey(pub)
	if err != nil {
		return nil, err
	}
	return encoding.Marshal(key)
}

// KeySet encodes P-256 keys as a COSE Key Set: an array of what [Key] returns.
func KeySet(keys []*ecdsa.PublicKey) ([]byte, error) {
	set := make([]cbor.RawMessage, len(keys))
	for i, pub := range keys {
		var err error
		if set[i], err = Key(pub); err != nil {
			return nil, err
		}
	}
	return encoding.Marshal(set)
}
