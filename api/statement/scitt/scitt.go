// Package scitt reads and signs SCITT Signed Statements (RFC 9943): tagged
// COSE_Sign1 messages whose protected header names an issuer, a subject, and
// a key by kid or by x5chain.
//
// The leaf is the statement with an empty unprotected header and the shortest
// definite lengths. Its id is the SHA-256 of that leaf, in hex.
package scitt

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// No algorithm has a shorter signature. That also keeps a statement's leaf
// from having 32 bytes, which mark the leaf of its digest.
const minSignatureBytes = 64

// Recognises reports whether data starts as COSE does, and as no JSON can.
// That includes the near misses, which [Parse] refuses with their cause.
func Recognises(data []byte) bool {
	return len(data) > 0 && (data[0] == tagSign1 || data[0] == arrayOfFour || data[0] == tagLong)
}

// Parse is the part of package statement's Parse that reads COSE.
// Facts.Agent is the statement's iss, and Facts.Session its sub.
func Parse(data []byte) (*signed.Statement, error) {
	m, protected, err := parseStatement(data)
	if err != nil {
		return nil, err
	}
	claims, err := readClaims(protected)
	if err != nil {
		return nil, err
	}
	signature, err := readSigner(protected, m.Unprotected)
	if err != nil {
		return nil, err
	}
	if len(m.Signature) < minSignatureBytes {
		return nil, api.Problemf(api.CodeBadSignature, "a signature of %d bytes is too short for %s; submit the signer's original", len(m.Signature), signature.Algorithm)
	}
	s := &signed.Statement{
		Kind:        api.KindSCITTStatement,
		Dialect:     "scitt",
		Time:        claims.IssuedAt,
		Facts:       signed.Facts{Agent: claims.Issuer, Session: claims.Subject},
		LogReceipts: receipts(m.Unprotected),
	}
	if protected.has(labelPayloadHashAlg) || m.Unprotected.has(labelPayloadHashAlg) {
		if err := checkHashEnvelope(protected, m.Payload); err != nil {
			return nil, err
		}
		s.Dialect, s.Aliases = "scitt-hash-envelope", []string{hex.EncodeToString(m.Payload)}
	}

	m.Unprotected = nil
	if s.Leaf, err = m.encode(); err != nil {
		return nil, err
	}
	if len(s.Leaf) > api.MaxLeafBytes {
		return nil, api.Problemf(api.CodeTooLarge, "the statement has %d bytes, over a leaf's limit of %d; sign the payload's digest as a hash envelope, or use logctl submit --hash-only", len(s.Leaf), api.MaxLeafBytes)
	}
	if signature.Message, err = m.toBeSigned(); err != nil {
		return nil, err
	}
	signature.Value = m.Signature
	s.Signatures = []signed.Signature{signature}
	s.ID, s.Digest = format.HexDigest(s.Leaf), sha256.Sum256(signature.Message)
	if twin := format.Twin(signature); twin != nil {
		// The signature ends the leaf.
		s.Aliases = append(s.Aliases, format.HexDigest(slices.Concat(s.Leaf[:len(s.Leaf)-len(twin)], twin)))
	}
	return s, nil
}

// AppendReceipt makes a Transparent Statement: it adds a log's COSE receipt to
// those in the unprotected header. The statement's leaf stays as it was.
func AppendReceipt(statement, receipt []byte) ([]byte, error) {
	m, err := parseMessage(statement)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(receipts(m.Unprotected), func(r []byte) bool { return bytes.Equal(r, receipt) }) {
		return m.encode()
	}
	added, err := encoding.Marshal(receipt)
	if err != nil {
		return nil, err
	}
	list, _ := as[[]item](majorArray, m.Unprotected.get(labelReceipts))
	if m.Unprotected[labelReceipts], err = encoding.Marshal(append(list, added)); err != nil {
		return nil, err
	}
	return m.encode()
}

func parseStatement(data []byte) (m message, protected header, err error) {
	if m, err = parseMessage(data); err != nil {
		return m, nil, err
	}
	// COSE writes an empty protected header as no bytes at all.
	if len(m.Protected) > 0 {
		protected, err = parseHeader("the protected header", m.Protected)
	}
	return m, protected, err
}

// receipts skips what is not a byte string: other logs have put other things here.
func receipts(unprotected header) (found [][]byte) {
	list, _ := as[[]item](majorArray, unprotected.get(labelReceipts))
	for _, v := range list {
		if receipt, ok := as[[]byte](majorBytes, v); ok {
			found = append(found, receipt)
		}
	}
	return found
}
