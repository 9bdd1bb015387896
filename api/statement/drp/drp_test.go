package drp_test

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	st "github.com/receiptlog/receiptlog/api/statement/internal/statementtest"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

const (
	readMail = `[{"operation":"read","resource":"mail"}]`
	draftID  = "rec_00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff"

	receipt = `{"delegationId":"d","issuedAt":"2026-03-01T10:00:00.000Z","scope":"Post <lesen> & sortieren",` +
		`"operatorInstructions":"Be brief.","agentId":"clerk","scopeSchema":{"allowedActions":` + readMail + `}}`
	chainChild = `{"delegationId":"d","issuedAt":"2026-03-01T10:00:00.000Z","parentHash":"p","depth":1,` +
		`"scopeSchema":{"allowedActions":` + readMail + `},"childAgent":"clerk"}`
	subReceipt = `{"delegationId":"d","issuedAt":"2026-03-01T10:00:00.000Z","scopeSchema":{"allowedActions":` + readMail + `},"parentReceiptId":"p"}`
	action     = `{"entryId":"e","receiptHash":"p","action":{"operation":"read","resource":"mail"},"timestamp":1772359200000,"prevHash":"0"}`
	batch      = `{"batchId":"b","delegationReceiptHash":"p","actionChain":` + readMail + `,"expiresAt":"2026-03-02T10:00:00Z","createdAt":"2026-03-01T10:00:00Z"}`
	revocation = `{"receiptHash":"p","reason":"done","revokedAt":1772359200000}`
	python     = `{"delegation_id":"d","issued_at":"2026-03-01T10:00:00.000000+00:00","operator_instructions":"Café 😀",` +
		`"scope":{"allowed_actions":` + readMail + `,"limits":[100.0,1e-07,9007199254740993]}}`
	draft = `{"schemaVersion":"1.0","scope":{"allowedActions":` + readMail + `},` +
		`"timeWindow":{"notBefore":"2026-03-01T10:00:00Z"},"operatorInstructions":"Café"}`
	draftRevocation = `{"kind":"receipt-revocation","receiptId":"` + draftID + `","revokedAt":"2026-03-01T10:00:00+00:00"}`
)

var issued = time.Date(2026, 3, 1, 10, 0, 0, 0, time.UTC)

func hexDigest(b []byte) string { return fmt.Sprintf("%x", sha256.Sum256(b)) }

func TestDialects(t *testing.T) {
	key := st.Key(t, jwk.ES256, "a name that the log never reads")
	reads := []string{"read:mail"}
	for _, test := range []struct {
		document, dialect string
		kind              api.Kind
		parent            string
		facts             signed.Facts
	}{
		{receipt, "drp-js", api.KindDRPReceipt, "", signed.Facts{Agent: "clerk", Capabilities: reads}},
		{chainChild, "drp-js-chain", api.KindDRPSubReceipt, "p", signed.Facts{Agent: "clerk", Capabilities: reads}},
		{subReceipt, "drp-js-sub", api.KindDRPSubReceipt, "p", signed.Facts{Capabilities: reads}},
		{action, "drp-js-action", api.KindDRPAction, "", signed.Facts{Capabilities: reads}},
		{batch, "drp-js-batch", api.KindDRPBatch, "", signed.Facts{Capabilities: reads}},
		{revocation, "drp-js-revocation", api.KindDRPRevocation, "", signed.Facts{Reason: "done"}},
		{python, "drp-py", api.KindDRPReceipt, "", signed.Facts{Capabilities: reads}},
		{st.Append(python, `"parent_hash":"p","child_agent":"clerk"`), "drp-py", api.KindDRPSubReceipt, "p", signed.Facts{Agent: "clerk", Capabilities: reads}},
		{draft, "drp-draft", api.KindDRPReceipt, "", signed.Facts{Capabilities: reads}},
		{st.Append(draft, `"parentReceiptId":"p"`), "drp-draft", api.KindDRPSubReceipt, "p", signed.Facts{Capabilities: reads}},
		{draftRevocation, "drp-draft-revocation", api.KindDRPRevocation, "", signed.Facts{}},
	} {
		t.Run(test.dialect, func(t *testing.T) {
			data := st.Sign(t, test.document, key)
			v := st.Accept(t, data)
			st.Equal(t, "kind and dialect", []string{string(v.Kind), v.Dialect}, []string{string(test.kind), test.dialect})
			st.Equal(t, "signer", v.Identity().SignerKeyHash, key.Public().Hash())
			st.Equal(t, "time", v.Time, issued)
			st.Equal(t, "facts", v.Facts, test.facts)
			st.Equal(t, "plaintext", v.PlaintextInstructions, strings.Contains(test.document, "nstructions"))
			var delegation *signed.Delegation
			if test.kind == api.KindDRPReceipt || test.kind == api.KindDRPSubReceipt {
				delegation = &signed.Delegation{Handles: v.IDs(), Parent: test.parent}
				if bare, isDraft := strings.CutPrefix(v.ID, "rec_"); isDraft {
					delegation.Handles = append(delegation.Handles, bare)
				}
			}
			st.Equal(t, "delegation", v.Delegation, delegation)

			st.Refuse(t, []byte(test.document), api.CodeInvalidStatement, "no signature")
			st.Accept(t, st.Sign(t, string(data), st.Key(t, jwk.ES256, "")))
		})
	}
}

func TestEditsAreRefused(t *testing.T) {
	key := st.Key(t, jwk.ES256, "")
	for _, test := range []struct {
		document, from, to string
		code               api.Code
		cause              string
	}{
		{receipt, "clerk", "boss", api.CodeBadSignature, "changed after signing"},
		{receipt, `"operatorInstructions":"Be brief.","agentId":"clerk"`, `"agentId":"clerk","operatorInstructions":"Be brief."`, api.CodeBadSignature, "order of members"},
		{receipt, `"P-256"`, `"P-384"`, api.CodeInvalidStatement, "signerPublicKey"},
		{receipt, `"signerPublicKey":`, `"signerPublicKey":"","x":`, api.CodeInvalidStatement, "a public JWK"},
		{chainChild, `"parentHash":"p"`, `"parentHash":"q"`, api.CodeBadSignature, "changed after signing"},
		{subReceipt, `"parentReceiptId":"p"`, `"parentReceiptId":"q"`, api.CodeBadSignature, "changed after signing"},
		{action, `"read"`, `"send"`, api.CodeBadSignature, "changed after signing"},
		{action, `"entryHash":"`, `"entryHash":"0`, api.CodeIDMismatch, "entryHash"},
		{batch, `"read"`, `"send"`, api.CodeBadSignature, "bodyHash"},
		{revocation, `"receiptHash":"p"`, `"receiptHash":"q"`, api.CodeBadSignature, "changed after signing"},
		{python, `100.0`, `100`, api.CodeBadSignature, "changed after signing"},
		{python, `9007199254740993`, `9007199254740992`, api.CodeBadSignature, "changed after signing"},
		{python, `"signature":"30`, `"signature":"3081`, api.CodeInvalidStatement, "DER"},
		{draft, `"read"`, `"send"`, api.CodePayloadMismatch, "canonicalPayload"},
		{draft, `"canonicalPayload"`, `"other"`, api.CodeInvalidStatement, "canonicalPayload"},
		{draftRevocation, `rec_00`, `rec_11`, api.CodeBadSignature, "changed after signing"},
		// The signed text stays the same, and would name another receipt.
		{draftRevocation, `","revokedAt":"2026-03-01T10:`, `:2026-03-01T10","revokedAt":"`, api.CodeInvalidStatement, "receiptId"},
	} {
		t.Run(test.to, func(t *testing.T) {
			st.Refuse(t, st.Edit(t, st.Sign(t, test.document, key), test.from, test.to), test.code, test.cause)
		})
	}
}

func TestJavaScriptSignsItsOwnOrder(t *testing.T) {
	document := st.Append(receipt, `"metadata":{"z":1.0,"10":"\u2028","9":1e21,"01":null}`)
	data := st.Sign(t, document, st.Key(t, jwk.ES256, ""))
	v := st.Accept(t, data)
	want := strings.TrimSuffix(receipt, "}") + `,"metadata":{"9":1e+21,"10":"` + "\u2028" + `","z":1,"01":null},"signerPublicKey":{`
	if !strings.HasPrefix(string(v.Signatures[0].Message), want) {
		t.Errorf("signed %s, want %s…", v.Signatures[0].Message, want)
	}
	st.Equal(t, "id", v.ID, hexDigest(data))
}

func TestPythonKeepsItsSpelling(t *testing.T) {
	data := st.Sign(t, python, st.Key(t, jwk.ES256, ""))
	st.Equal(t, "id", st.Accept(t, data).ID, hexDigest(data))
	// Saving the file without ensure_ascii changes nothing.
	saved := st.Edit(t, data, `Caf\u00e9 \ud83d\ude00`, "Café 😀")
	st.Equal(t, "leaf", string(st.Accept(t, saved).Leaf), string(data))

	if _, err := statement.Sign([]byte(python), st.Key(t, jwk.EdDSA, "")); err == nil {
		t.Error("an Ed25519 key signed a Python receipt")
	}
}

func TestDraftChecksWhatItsSignerWrote(t *testing.T) {
	key := st.Key(t, jwk.EdDSA, "")
	body := string(st.Accept(t, st.Sign(t, draft, key)).Signatures[0].Message)
	id := st.Member(t, []byte(body), "receiptId")
	st.Equal(t, "id", id, "rec_"+hexDigest([]byte(st.Edit(t, body, `"receiptId":"`+id+`",`, ""))))

	resigned := func(from, to string) []byte {
		message := st.Edit(t, body, from, to)
		signature, err := key.Sign([]byte(message))
		if err != nil {
			t.Fatal(err)
		}
		return []byte(st.Append(message, fmt.Sprintf(`"canonicalPayload":%q,"signature":%q`, toBase64URL([]byte(message)), toBase64URL(signature))))
	}
	st.Accept(t, resigned(id, id))
	st.Refuse(t, resigned(id, draftID), api.CodeIDMismatch, id)
	st.Refuse(t, resigned("Café", "Cafe\u0301"), api.CodePayloadMismatch, "NFC")
}

func TestRevocations(t *testing.T) {
	key := st.Key(t, jwk.EdDSA, "")
	read := func(document string) statement.Verified { return st.Accept(t, st.Sign(t, document, key)) }
	st.Equal(t, "plain", *read(revocation).Revocation, signed.Revocation{Handle: "p", Reason: "done"})
	st.Equal(t, "cascade", read(st.Append(revocation, `"cascade":true`)).Revocation.Cascade, true)
	st.Equal(t, "cascade as text", read(st.Append(revocation, `"cascade":"true"`)).Revocation.Cascade, false)

	v := read(draftRevocation)
	st.Equal(t, "draft", *v.Revocation, signed.Revocation{Handle: draftID})
	st.Equal(t, "signed text", string(v.Signatures[0].Message), "revocation:"+draftID+":2026-03-01T10:00:00+00:00")

	// The SDK signs any value as the time, and the revocation must still count.
	for revokedAt, want := range map[string]time.Time{
		`"2026-03-01T10:00:00.000Z"`: issued, `1772359200000.5`: issued, `1772359200000000`: {}, `-5`: {}, `"yesterday"`: {}, `null`: {},
	} {
		st.Equal(t, revokedAt, read(st.Edit(t, revocation, "1772359200000", revokedAt)).Time, want)
	}
}

func TestRevokers(t *testing.T) {
	key, first, second := st.Key(t, jwk.ES256, ""), st.Key(t, jwk.EdDSA, "").Public(), st.Key(t, jwk.ES256, "").Public()
	a, b := api.Hash(first.Hash()), api.Hash(second.Hash())
	asJWK, err := second.MarshalJSON()
	if err != nil {
		t.Fatal(err)
	}
	for list, want := range map[string][]api.Hash{
		fmt.Sprintf(`[%q,%q]`, a, toBase64URL(b[:])): {a, b},
		fmt.Sprintf(`"%s, %s"`, a, b):                {a, b},
		fmt.Sprintf(`["a kid",7,{},%s]`, asJWK):      {b},
		`"*"`:                                        nil,
	} {
		v := st.Accept(t, st.Sign(t, st.Append(receipt, `"metadata":{"revokers":`+list+`}`), key))
		st.Equal(t, list, v.Delegation.Revokers, want)
	}
}

func FuzzDRP(f *testing.F) {
	st.Fuzz(f, "", receipt, chainChild, subReceipt, action, batch, revocation, python, draft, draftRevocation)
}
