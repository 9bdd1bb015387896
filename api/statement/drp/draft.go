package drp

import (
	"bytes"
	"encoding/base64"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

func readDraft(r *format.Reader, s *signed.Statement) {
	body := r.Doc.Without("canonicalPayload", "signature", "orchestratorSignature")
	message := jsondoc.JCS.Bytes(body)
	s.Leaf = r.Leaf(jsondoc.JCS, r.Doc)
	setSignature(s, r.OwnKey("publicKey"), message, r.Base64URL("signature"))
	// A draft receipt has no time of issue.
	s.ID, s.Time = r.Text("receiptId"), r.Time("timeWindow", "notBefore")
	setDelegation(s, body, body.Get("parentReceiptId").Text())

	// Trusting canonicalPayload would let the visible members lie.
	if !bytes.Equal(r.Base64URL("canonicalPayload"), message) {
		r.Fail(api.Problemf(api.CodePayloadMismatch, "canonicalPayload is not the receipt around it, so the visible members are not what was signed; submit the signer's original"))
	}
	normal, err := body.NFC()
	r.Fail(err)
	if !bytes.Equal(jsondoc.JCS.Bytes(normal), message) {
		r.Fail(api.Problemf(api.CodePayloadMismatch, "the receipt has a string that is not in Unicode NFC, which DRP requires; normalise it and sign again"))
	}
	if id := draftID(body); id != s.ID {
		r.Fail(api.Problemf(api.CodeIDMismatch, "receiptId must be the hash of the receipt, %s; correct it and sign again", id))
	}
}

func draftID(body jsondoc.Value) string {
	return "rec_" + format.HexDigest(jsondoc.JCS.Bytes(body.Without("receiptId")))
}

func signDraft(doc jsondoc.Value, key *jwk.PrivateKey) (jsondoc.Value, error) {
	body, err := withKey(doc, "publicKey", key, "canonicalPayload", "orchestratorSignature")
	if err != nil {
		return doc, err
	}
	if body, err = body.NFC(); err != nil {
		return doc, err
	}
	if instructions := body.Get("operatorInstructions"); instructions.IsString() {
		body = body.With("operatorInstructionsHash", jsondoc.String("sha256:"+format.HexDigest([]byte(instructions.Text()))))
	}
	body = body.With("receiptId", jsondoc.String(draftID(body)))
	message := jsondoc.JCS.Bytes(body)
	signature, err := key.Sign(message)
	encode := func(b []byte) jsondoc.Value { return jsondoc.String(base64.RawURLEncoding.EncodeToString(b)) }
	return body.With("canonicalPayload", encode(message)).With("signature", encode(signature)), err
}
