package drp

import (
	"encoding/hex"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

const scalarSize = 32

// setIDs gives s the id that an SDK computes, the hash of the body with its
// signature, and the id of its ECDSA twin as an alias.
func setIDs(s *signed.Statement, form jsondoc.Form, body jsondoc.Value, encode func([]byte) []byte) {
	id := func(signature []byte) string {
		return format.HexDigest(form.Bytes(body.With("signature", hexValue(encode(signature)))))
	}
	signature := s.Signatures[0]
	s.ID = id(signature.Value)
	if twin := format.Twin(signature); twin != nil {
		s.Aliases = []string{id(twin)}
	}
}

func hexValue(b []byte) jsondoc.Value { return jsondoc.String(hex.EncodeToString(b)) }

func asIs(signature []byte) []byte { return signature }

func toDER(signature []byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1BigInt(new(big.Int).SetBytes(signature[:scalarSize]))
		b.AddASN1BigInt(new(big.Int).SetBytes(signature[scalarSize:]))
	})
	return b.BytesOrPanic()
}

// fromDER reads strict DER only, so that toDER gives the same bytes back.
func fromDER(der []byte) (signature []byte, ok bool) {
	input := cryptobyte.String(der)
	var pair cryptobyte.String
	var r, s []byte
	if !input.ReadASN1(&pair, asn1.SEQUENCE) || !input.Empty() ||
		!pair.ReadASN1Integer(&r) || !pair.ReadASN1Integer(&s) || !pair.Empty() ||
		len(r) > scalarSize || len(s) > scalarSize {
		return nil, false
	}
	signature = make([]byte, 2*scalarSize)
	copy(signature[scalarSize-len(r):], r)
	copy(signature[2*scalarSize-len(s):], s)
	return signature, true
}
