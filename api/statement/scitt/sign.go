package scitt

import (
	"errors"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
)

// protectedHeader is the header that we write.
type protectedHeader struct {
	Alg         int64  `cbor:"1,keyasint"`
	ContentType string `cbor:"3,keyasint,omitempty"`
	KID         []byte `cbor:"4,keyasint"`
	Claims      struct {
		Issuer   string `cbor:"1,keyasint"`
		Subject  string `cbor:"2,keyasint"`
		IssuedAt int64  `cbor:"6,keyasint,omitempty"`
	} `cbor:"15,keyasint"`
	PayloadHashAlg int64  `cbor:"258,keyasint,omitempty"`
	PreimageType   string `cbor:"259,keyasint,omitempty"`
}

// Sign returns a Signed Statement that carries payload, and names key by its
// kid. The content type may be empty.
func Sign(claims Claims, contentType string, payload []byte, key *jwk.PrivateKey) ([]byte, error) {
	return sign(protectedHeader{ContentType: contentType}, claims, payload, key)
}

// SignHashEnvelope is like [Sign] for a file that stays out of the log. The
// statement carries only the file's SHA-256.
func SignHashEnvelope(claims Claims, contentType string, digest api.Hash, key *jwk.PrivateKey) ([]byte, error) {
	return sign(protectedHeader{PayloadHashAlg: algSHA256, PreimageType: contentType}, claims, digest[:], key)
}

func sign(h protectedHeader, claims Claims, payload []byte, key *jwk.PrivateKey) ([]byte, error) {
	public := key.Public()
	if public.ID == "" {
		return nil, errors.New("a SCITT statement names its signer, and this key has no kid; add one to the JWK")
	}
	h.Alg, h.KID = algEdDSA, []byte(public.ID)
	if public.Algorithm() == jwk.ES256 {
		h.Alg = algES256
	}
	h.Claims.Issuer, h.Claims.Subject = claims.Issuer, claims.Subject
	if !claims.IssuedAt.IsZero() {
		h.Claims.IssuedAt = claims.IssuedAt.Unix()
	}
	protected, err := encoding.Marshal(h)
	if err != nil {
		return nil, err
	}
	m := message{Protected: protected, Payload: payload}
	toBeSigned, err := m.toBeSigned()
	if err != nil {
		return nil, err
	}
	if m.Signature, err = key.Sign(toBeSigned); err != nil {
		return nil, err
	}
	statement, err := m.encode()
	if err != nil {
		return nil, err
	}
	// What the log would refuse is better refused here.
	if _, err := Parse(statement); err != nil {
		return nil, err
	}
	return statement, nil
}
