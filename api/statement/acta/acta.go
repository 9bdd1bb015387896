// Package acta reads Acta signed receipts, of any type, in three shapes.
//
// An envelope signs the RFC 8785 form of its payload, and nothing else:
//
//	{"payload": {…}, "signature": {"alg": "EdDSA", "kid": KID, "sig": HEX}}
//
// A committed receipt is flat, and signs the SHA-256 of all but "signature".
// A v2 receipt signs all but "signature", which is a bare string.
//
// The signer is always the registered key that the kid names. A key inside a
// receipt is never used.
package acta

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// Format is for package statement.
var Format = format.Format{
	Recognises: func(doc jsondoc.Value) bool { return dialectOf(doc) != "" },
	Parse:      parse,
	Sign:       sign,
}

type dialect string

const (
	envelope  dialect = "acta-envelope"
	committed dialect = "acta-committed"
	v2        dialect = "acta-v2"
	// keyless is v1, and the like: recognised only to say why it is refused.
	keyless dialect = "acta-v1"
)

const hashPrefix = "sha256:"

func dialectOf(doc jsondoc.Value) dialect {
	signature, wraps := doc.Get("signature"), doc.Get("payload").IsObject()
	switch version := doc.Get("v").Number(); {
	case wraps && signature.IsObject():
		return envelope
	case doc.Get("type").Text() == "scopeblind.receipt.committed.v1":
		return committed
	case version == "2" && (wraps || signature.IsString()):
		return v2
	case signature.IsString() && (version == "1" || wraps):
		return keyless
	case wraps && !signature.Exists():
		return envelope
	}
	return ""
}

// body returns the members that the signature covers.
func (d dialect) body(doc jsondoc.Value) jsondoc.Value {
	if d == envelope {
		return doc.Get("payload")
	}
	return doc.Without("signature")
}

// payload returns the signed object that describes the event.
func (d dialect) payload(doc jsondoc.Value) jsondoc.Value {
	if d != committed && doc.Get("payload").IsObject() {
		return doc.Get("payload")
	}
	return d.body(doc)
}

func (d dialect) message(form jsondoc.Form, doc jsondoc.Value) []byte {
	message := form.Bytes(d.body(doc))
	if d == committed {
		digest := sha256.Sum256(message)
		return digest[:]
	}
	return message
}

func parse(doc jsondoc.Value) (*signed.Statement, error) {
	d := dialectOf(doc)
	if d == keyless {
		return nil, api.Problemf(api.CodeUnknownKey, "this Acta receipt has the v1 shape, or another that names no key, so nobody could verify its leaf again; sign it as an envelope with signature.kid, or anchor its digest with logctl submit --hash-only")
	}
	if !doc.Has("signature") {
		return nil, api.Problemf(api.CodeInvalidStatement, "this %s receipt has no signature; sign it with its SDK or with logctl sign", d)
	}
	s, err := d.read(jsondoc.JCS, doc)
	if err != nil {
		return nil, err
	}
	// The JavaScript SDK sorts names into an object, which puts "9" before "10".
	if !bytes.Equal(d.message(jsondoc.IndexFirst, doc), s.Signatures[0].Message) && d != committed {
		if s.Fallback, err = d.read(jsondoc.IndexFirst, doc); err != nil {
			return nil, err
		}
		s.Fallback.Dialect += "-index-first"
	}
	return s, nil
}

func (d dialect) read(form jsondoc.Form, doc jsondoc.Value) (*signed.Statement, error) {
	r := &format.Reader{Doc: doc, What: "an " + string(d) + " receipt"}
	signature, spell := d.readSignature(r)
	signature.Message = d.message(form, doc)
	s := &signed.Statement{
		Kind:       api.KindActaReceipt,
		Dialect:    string(d),
		Leaf:       r.Leaf(form, doc),
		Digest:     sha256.Sum256(signature.Message),
		Signatures: []signed.Signature{signature},
		Facts:      facts(d.payload(doc)),
	}
	body := &format.Reader{Doc: d.body(doc), What: "the signed part of " + r.What}
	// The draft requires a time, but some published receipts have none.
	if names := body.Doc.Only("issued_at", "timestamp").Names(); len(names) > 0 {
		s.Time = body.Time(names[0])
	}
	r.Fail(body.Err())
	if issuer := body.Doc.Get("issuer_id"); issuer.Exists() && issuer.Text() != signature.KeyID {
		r.Fail(api.Problemf(api.CodeWrongSigner, "issuer_id is %.200q, but the kid is %.200q; Acta requires the two to be the same", issuer.Text(), signature.KeyID))
	}
	if d == envelope && isOtherFormat(body.Doc) {
		r.Fail(api.Problemf(api.CodeInvalidStatement, "the payload is a statement of another format, wrapped as an Acta receipt; submit it in its own format"))
	}
	if err := r.Err(); err != nil {
		return nil, err
	}

	// The next receipt cites this one by the hash of all of it, signature included.
	hashes := []string{format.HexDigest(s.Leaf)}
	if twin := format.Twin(signature); twin != nil {
		hashes = append(hashes, format.HexDigest(form.Bytes(d.withSignature(doc, spell(twin)))))
	}
	// Members such as "anchors" join an envelope after the next one has cited it.
	if d == envelope && len(doc.Names()) > 2 {
		hashes = append(hashes, format.HexDigest(form.Bytes(doc.Only("payload", "signature"))))
	}
	s.ID, s.Aliases = hashes[0], slices.Clone(hashes[1:])
	for _, hash := range hashes {
		s.Aliases = append(s.Aliases, hashPrefix+hash)
	}
	return s, nil
}

// isOtherFormat reports a payload that is the signed part of some other
// statement. An envelope signs bare JSON, so anyone could wrap such a statement
// and its signature in one, and take its identity for a leaf that means less.
func isOtherFormat(payload jsondoc.Value) bool {
	return payload.Has("envelope_id", "authorized_scope") ||
		payload.Has("ara_id", "upstream_ref") ||
		payload.Has("aer_id", "border_gateway") ||
		payload.Has("delegation_id", "signer_public_key") ||
		payload.Has("delegationId", "signerPublicKey") ||
		payload.Has("receiptHash", "revokedBy") ||
		payload.Has("receiptHash", "agentPublicKey") ||
		payload.Has("receiptId", "publicKey", "timeWindow") ||
		payload.Get("v").Number() == "2" && payload.Has("kid", "algorithm") ||
		format.IsRecord(payload)
}

func facts(payload jsondoc.Value) signed.Facts {
	f := signed.Facts{
		Agent:   payload.Get("agent_id").Text(),
		Session: payload.Get("session_id").Text(),
		Outcome: payload.Get("decision").Text(),
		Reason:  format.FirstText(payload, "reason", "reason_code", "denial_type"),
	}
	if tool := format.FirstText(payload, "tool_name", "tool"); tool != "" {
		f.Capabilities = []string{tool}
	}
	return f
}

// payloadOf returns the signed payload of a receipt, and nothing for any other statement.
func payloadOf(s *signed.Statement) jsondoc.Value {
	if s.Kind != api.KindActaReceipt {
		return jsondoc.Value{}
	}
	doc, err := jsondoc.Parse(s.Leaf)
	if err != nil {
		return jsondoc.Value{}
	}
	return dialectOf(doc).payload(doc)
}
