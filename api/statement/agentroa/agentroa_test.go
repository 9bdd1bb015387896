package agentroa_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/agentroa"
	st "github.com/receiptlog/receiptlog/api/statement/internal/statementtest"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// The documents are in canonical form, so each is also the text that gets signed.
const (
	envelope = `{"authorized_scope":{"budget_ceiling":12.5,"capabilities":["mcp:a.*","api:b"]},"envelope_id":"env:1",` +
		`"issued_at":"2026-03-01T12:00:00+02:00","session":{"agent_id":"lead","session_id":"s"}}`
	ara = `{"ara_id":"ara:1","delegated_agent":{"agent_id":"helper"},"delegated_scope":{"capabilities":["mcp:a.get"]},` +
		`"delegating_agent":{"agent_id":"gate","session_id":"s"},"issued_at":"2026-03-01T10:00:00Z","upstream_ref":{"ref_digest":"sha256:ab"}}`
	aer = `{"action":{"capability":"mcp:a.put"},"aer_id":"aer:1","border_gateway":{"gateway_id":"gate"},"denial_reason":"<scope>",` +
		`"enforcement_outcome":"deny","produced_at":"2026-03-01T10:00:00Z","session":{"agent_id":"helper","device_attestation_ref":null,"session_id":"s"}}`
)

func TestKinds(t *testing.T) {
	key := st.Key(t, jwk.EdDSA, "gate")
	denial := signed.Facts{Agent: "helper", Session: "s", Capabilities: []string{"mcp:a.put"}, Outcome: "deny", Reason: "<scope>"}
	for _, test := range []struct {
		document, dialect, id, parent string
		kind                          api.Kind
		facts                         signed.Facts
	}{
		{envelope, "roa", "env:1", "", api.KindAgentROAEnvelope, signed.Facts{Agent: "lead", Session: "s", Capabilities: []string{"mcp:a.*", "api:b"}}},
		{ara, "roa", "ara:1", "sha256:ab", api.KindAgentROAARA, signed.Facts{Agent: "helper", Session: "s", Capabilities: []string{"mcp:a.get"}}},
		{aer, "roa-00", "aer:1", "", api.KindAgentROAAER, denial},
		{st.Edit(t, aer, `"enforcement_`, `"deployment_topology":"inline","enforcement_`), "roa-01", "aer:1", "", api.KindAgentROAAER, denial},
	} {
		t.Run(test.id+" "+test.dialect, func(t *testing.T) {
			v := st.Accept(t, st.Sign(t, test.document, key), key.Public())
			st.Equal(t, "kind, dialect and id", []string{string(v.Kind), v.Dialect, v.ID}, []string{string(test.kind), test.dialect, test.id})
			st.Equal(t, "identity", v.Identity(), api.Identity{SignerKeyHash: key.Public().Hash(), Digest: sha256.Sum256([]byte(test.document))})
			st.Equal(t, "time", v.Time, time.Date(2026, 3, 1, 10, 0, 0, 0, time.UTC))
			st.Equal(t, "facts", v.Facts, test.facts)
			var delegation *signed.Delegation
			if test.kind != api.KindAgentROAAER {
				handle := fmt.Sprintf("sha256:%x", sha256.Sum256(v.Leaf))
				delegation = &signed.Delegation{Handles: []string{handle}, Parent: test.parent, AlwaysCascades: true}
			}
			st.Equal(t, "delegation", v.Delegation, delegation)
		})
	}
}

func TestBareParentDigest(t *testing.T) {
	key, digest := st.Key(t, jwk.EdDSA, "gate"), strings.Repeat("ab", 32)
	v := st.Accept(t, st.Sign(t, st.Edit(t, ara, "sha256:ab", digest), key), key.Public())
	st.Equal(t, "parent", v.Delegation.Parent, "sha256:"+digest)
}

func TestRefusals(t *testing.T) {
	key := st.Key(t, jwk.EdDSA, "gate")
	sig := st.Sign(t, aer, key)
	for name, test := range map[string]struct {
		document, from, to string
		code               api.Code
		cause              string
	}{
		"edited":             {aer, `"deny"`, `"permit"`, api.CodeBadSignature, "changed after signing"},
		"member added":       {aer, `"aer_id"`, `"note":1,"aer_id"`, api.CodeBadSignature, "changed after signing"},
		"unknown signer":     {envelope, `"signer":"gate"`, `"signer":"x"`, api.CodeUnknownKey, `no registered key has kid "x"; add it with logctl keys add`},
		"another gateway":    {aer, `"gateway_id":"gate"`, `"gateway_id":"x"`, api.CodeWrongSigner, "border_gateway.gateway_id"},
		"another delegator":  {ara, `"agent_id":"gate"`, `"agent_id":"x"`, api.CodeWrongSigner, "delegating_agent.agent_id"},
		"no gateway":         {aer, `"gateway_id"`, `"id"`, api.CodeInvalidStatement, "border_gateway.gateway_id"},
		"no parent":          {ara, `"ref_digest"`, `"digest"`, api.CodeInvalidStatement, "upstream_ref.ref_digest"},
		"no time":            {aer, `T10:00:00Z`, ``, api.CodeInvalidStatement, "produced_at"},
		"numeric capability": {envelope, `"api:b"`, `7`, api.CodeInvalidStatement, "authorized_scope.capabilities"},
		"algorithm none":     {aer, `"EdDSA"`, `"none"`, api.CodeUnsupportedAlgorithm, "none"},
		"labelled signature": {aer, `"sig":"`, `"sig":"base64url:`, api.CodeInvalidStatement, "unpadded base64url"},
		"padded signature":   {aer, `","signer"`, `==","signer"`, api.CodeInvalidStatement, "unpadded base64url"},
		"broken line":        {aer, `","signer"`, `\n","signer"`, api.CodeInvalidStatement, "unpadded base64url"},
		"only a log receipt": {aer, `"EdDSA"`, `"COSE-Receipt"`, api.CodeInvalidStatement, "has 0"},
	} {
		t.Run(name, func(t *testing.T) {
			st.Refuse(t, st.Edit(t, st.Sign(t, test.document, key), test.from, test.to), test.code, test.cause, key.Public())
		})
	}
	st.Refuse(t, []byte(aer), api.CodeInvalidStatement, "logctl sign", key.Public())
	st.Refuse(t, sig, api.CodeBadSignature, "another key signed it", st.Key(t, jwk.EdDSA, "gate").Public())
}

// element returns the signature that key would give to document, under the key's kid.
func element(t *testing.T, document string, key *jwk.PrivateKey) string {
	t.Helper()
	signature, err := key.Sign([]byte(document))
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf(`{"signer":%q,"alg":"EdDSA","sig":%q}`, key.Public().ID, base64.RawURLEncoding.EncodeToString(signature))
}

func TestSeveralSignatures(t *testing.T) {
	gate, auditor := st.Key(t, jwk.EdDSA, "gate"), st.Key(t, jwk.EdDSA, "auditor")
	with := func(elements ...string) []byte {
		return []byte(st.Append(aer, `"signatures":[`+strings.Join(elements, ",")+`]`))
	}
	own, second := element(t, aer, gate), element(t, aer, auditor)
	alone := st.Accept(t, with(own), gate.Public())

	// The gateway stays the signer, wherever its signature stands.
	st.Same(t, st.Accept(t, with(second, own), gate.Public(), auditor.Public()), alone)
	st.Same(t, st.Accept(t, with(st.Append(own, `"enforcement_outcome":"permit"`)), gate.Public()), alone)
	st.Refuse(t, with(own, second), api.CodeUnknownKey, "auditor", gate.Public())
	st.Refuse(t, with(own, element(t, ara, auditor)), api.CodeBadSignature, "auditor", gate.Public(), auditor.Public())
	st.Refuse(t, with(slices.Repeat([]string{own}, 9)...), api.CodeInvalidStatement, "1 to 8", gate.Public())
}

func TestLogReceiptsStayOutOfTheLeaf(t *testing.T) {
	key := st.Key(t, jwk.EdDSA, "gate")
	data := st.Sign(t, envelope, key)
	plain, receipts := st.Accept(t, data, key.Public()), [][]byte{{0xD2, 1}, {0xD2, 2}}
	for _, receipt := range receipts {
		var err error
		if data, err = agentroa.AppendReceipt(data, "log.example", receipt); err != nil {
			t.Fatal(err)
		}
	}
	v := st.Accept(t, data, key.Public())
	st.Equal(t, "receipts", v.LogReceipts, receipts)
	st.Equal(t, "leaf", string(v.Leaf), string(plain.Leaf))
	st.Equal(t, "delegation", v.Delegation, plain.Delegation)

	_, err := statement.ParseLeaf(data)
	st.WantProblem(t, err, api.CodeInvalidStatement, "canonical form")
	if _, err := agentroa.AppendReceipt([]byte(envelope), "log.example", receipts[0]); err == nil {
		t.Error("an unsigned envelope took a receipt")
	}
}

func TestSignNeedsANamedEd25519Key(t *testing.T) {
	for cause, key := range map[string]*jwk.PrivateKey{
		"P-256": st.Key(t, jwk.ES256, "gate"), "no kid": st.Key(t, jwk.EdDSA, ""), "gateway_id": st.Key(t, jwk.EdDSA, "other"),
	} {
		if _, err := statement.Sign([]byte(aer), key); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error about %s", err, cause)
		}
	}
}

func FuzzAgentROA(f *testing.F) { st.Fuzz(f, "gate", envelope, ara, aer) }
