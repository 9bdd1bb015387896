package drp

import (
	"bytes"
	"encoding/base64"
	"regexp"
	"strings"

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
	// The draft's action entries cite a receipt by the bare hash, so a revocation may too.
	s.Delegation.Handles = append(s.Delegation.Handles, strings.TrimPrefix(s.ID, "rec_"))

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
	return body.With("canonicalPayload", base64Value(message)).With("signature", base64Value(signature)), err
}

func base64Value(b []byte) jsondoc.Value {
	return jsondoc.String(base64.RawURLEncoding.EncodeToString(b))
}

var draftIDPattern = regexp.MustCompile(`^rec_[0-9a-f]{64}$`)

// readDraftRevocation reads the shape that agentledger gives to the draft's
// revocation record. Only the id and the time are signed.
func readDraftRevocation(r *format.Reader, s *signed.Statement) {
	s.Kind, s.Time = api.KindDRPRevocation, revokedAt(r.Doc)
	s.Leaf = r.Leaf(jsondoc.JCS, r.Doc)
	s.Revocation = &signed.Revocation{Handle: r.Text("receiptId")}
	// With a colon allowed in the id, one signed text would have two readings.
	if !draftIDPattern.MatchString(s.Revocation.Handle) {
		r.Need("rec_ and 64 lower-case hex digits", "receiptId")
	}
	r.Text("revokedAt")
	message := revocationText(r.Doc)
	setSignature(s, r.OwnKey("publicKey"), message, r.Base64URL("signature"))
	s.ID = format.HexDigest(message)
}

func revocationText(doc jsondoc.Value) []byte {
	return []byte("revocation:" + doc.Get("receiptId").Text() + ":" + doc.Get("revokedAt").Text())
}

func signDraftRevocation(doc jsondoc.Value, key *jwk.PrivateKey) (jsondoc.Value, error) {
	body, err := withKey(doc, "publicKey", key)
	if err != nil {
		return doc, err
	}
	signature, err := key.Sign(revocationText(body))
	return body.With("signature", base64Value(signature)), err
}
