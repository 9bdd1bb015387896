package format

import (
	"crypto/elliptic"
	"math/big"
	"slices"

	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

var curves = map[jwk.Algorithm]elliptic.Curve{jwk.ES256: elliptic.P256(), jwk.ES384: elliptic.P384(), jwk.ES512: elliptic.P521()}

// Twin returns (r, n-s) for an ECDSA signature (r, s), and nil for any other.
// Anyone can make the twin, and it verifies too. Where an id hashes the
// signature, the twin's id is therefore an alias from the start.
func Twin(signature signed.Signature) []byte {
	curve, ok := curves[signature.Algorithm]
	if !ok {
		return nil
	}
	half := (curve.Params().BitSize + 7) / 8
	if len(signature.Value) != 2*half {
		return nil
	}
	twin := slices.Clone(signature.Value)
	s := new(big.Int).SetBytes(twin[half:])
	s.Mod(s.Neg(s), curve.Params().N).FillBytes(twin[half:])
	return twin
}
