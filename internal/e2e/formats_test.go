package e2e

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
)

// submitAll logs JSON statements that must all be admitted, and returns their anchors.
func (sh *shell) submitAll(file, lines string) (anchors []api.Anchor) {
	for line := range strings.Lines(sh.run("logctl", "submit", "--json", sh.write(file, []byte(lines))).stdout) {
		anchors = append(anchors, *decode[submitted](sh.t, []byte(line)).Anchor)
	}
	return anchors
}

// actaSigner returns a key named after its algorithm, and a way to sign with it.
func actaSigner(t testing.TB, alg jwk.Algorithm) (jwk.Key, func(message []byte) ([]byte, error)) {
	if alg != jwk.MLDSA65 {
		key, err := jwk.Generate(alg, string(alg))
		must(t, err)
		return key.Public(), key.Sign
	}
	public, private := mldsa65.NewKeyFromSeed(new([mldsa65.SeedSize]byte))
	key, err := jwk.New(public, string(alg))
	must(t, err)
	return key, func(message []byte) ([]byte, error) {
		signature := make([]byte, mldsa65.SignatureSize)
		return signature, mldsa65.SignTo(private, message, nil, false, signature)
	}
}

func TestActaShapesAlgorithmsAndDisclosures(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.startLog(data)
	// All JSON here is in canonical form, so it is also what gets hashed and signed.
	fields := []string{`{"name":"tool","salt":"c2FsdDE","value":"read_file"}`, `{"name":"path","salt":"c2FsdDI","value":"notes.txt"}`}
	hashes := [][]byte{rfc6962.DefaultHasher.HashLeaf([]byte(fields[0])), rfc6962.DefaultHasher.HashLeaf([]byte(fields[1]))}
	members := fmt.Sprintf(`"committed_fields_root":"%x","decision":"allow"`, rfc6962.DefaultHasher.HashChildren(hashes[0], hashes[1]))
	with := func(object, member string) string { return object[:len(object)-1] + "," + member + "}" }

	var keys jwk.Set
	var receipts []string
	for _, alg := range []jwk.Algorithm{jwk.EdDSA, jwk.ES256, jwk.MLDSA65} {
		key, signer := actaSigner(t, alg)
		keys.Keys = append(keys.Keys, key)
		sign := func(message []byte) []byte {
			signature, err := signer(message)
			must(t, err)
			return signature
		}
		payload := "{" + members + "}"
		committed := with(payload, `"type":"scopeblind.receipt.committed.v1"`)
		v2, digest := fmt.Sprintf(`{"algorithm":%q,"kid":%[1]q,"payload":%s,"v":2}`, alg, payload), sha256.Sum256([]byte(committed))
		receipts = append(receipts,
			fmt.Sprintf(`{"payload":%s,"signature":{"alg":%q,"kid":%[2]q,"sig":"%x"}}`, payload, alg, sign([]byte(payload))),
			with(committed, fmt.Sprintf(`"signature":{"alg":%q,"kid":%[1]q,"sig":%q}`, alg, base64.RawURLEncoding.EncodeToString(sign(digest[:])))),
			with(v2, fmt.Sprintf(`"signature":"%x"`, sign([]byte(v2)))))
	}
	set, err := json.Marshal(keys)
	must(t, err)
	sh.run("logctl", "keys", "add", "--issuer", "gateway", sh.write("gateway.jwks", set))
	all := strings.Join(receipts, "\n")
	sh.submitAll("receipts.jsonl", all)
	wantNine := func(o outcome, text string) {
		t.Helper()
		if got := strings.Count(o.stdout+o.stderr, text); got != 9 {
			t.Errorf("%d of 9 receipts get %q:\n%s%s", got, text, o.stdout, o.stderr)
		}
	}
	wantNine(sh.fail("logctl", "submit", sh.write("forged.jsonl", []byte(strings.ReplaceAll(all, "allow", "deny")))), "bad_signature")

	for i := range fields {
		fields[i] = with(fields[i], fmt.Sprintf(`"proof":{"index":%d,"tree_size":2,"siblings":["%x"]}`, i, hashes[1-i]))
	}
	both := "[" + strings.Join(fields, ",") + "]"
	disclose := func(text string) []string {
		return []string{"verify", "receipts.jsonl", "--disclosure", sh.write("disclosure.json", []byte(text))}
	}
	wantNine(sh.run("logctl", disclose(fields[0])...), `tool = "read_file"`)
	wantNine(sh.run("logctl", disclose(both)...), `path = "notes.txt"`)
	wantNine(sh.fail("logctl", disclose(strings.Replace(both, "notes", "other", 1))...), "the disclosure is not")
}

func TestMAPDecisionsAndRevocation(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.startLog(data)
	monitor := sh.startMonitor("monitor")
	for _, issuer := range []string{"boundary", "stranger"} {
		sh.run("logctl", "keygen", issuer+".jwk")
		sh.run("logctl", "keys", "add", "--issuer", issuer, issuer+".jwks")
	}
	const expiry, reason = `"expires_at":"2030-01-01T00:00:00Z"`, `"reason_code":"policy.changed"`
	envelope := func(decision, action, members string) string {
		return fmt.Sprintf(`{"envelope_version":"1.0","decision":%q,"action_id":%q,"decided_at":"2026-03-01T10:00:00Z","policy_version":"1",%s}`+"\n", decision, action, members)
	}
	submit := func(issuer string, envelopes ...string) []api.Anchor {
		signed := sh.run("logctl", "sign", "--key", issuer+".jwk", sh.write("unsigned.jsonl", []byte(strings.Join(envelopes, ""))))
		return sh.submitAll("decisions.jsonl", signed.stdout)
	}
	submit("boundary", envelope("ALLOW", "kept", expiry), envelope("DENY", "a", reason),
		envelope("DEFER", "b", `"defer_payload":{"resume_token":"t","approver_endpoint":"https://example.com","dispatcher_jkt":"j",`+expiry+`}`),
		envelope("MODIFY", "c", `"modify_payload":{"modified_arguments":{},"child_action_id":"d","parent_action_id":"c"}`),
		envelope("STEP_UP", "e", `"step_up_payload":{"required_acr":"mfa","step_up_endpoint":"https://example.com",`+expiry+`}`))
	sh.run("logctl", "verify", "decisions.jsonl")
	submit("stranger", envelope("REVOKE", "kept", reason))

	anchors := submit("boundary", envelope("ALLOW", "late", expiry), envelope("REVOKE", "late", reason), envelope("REVOKE", "early", reason), envelope("ALLOW", "early", expiry))
	for sequence, c := range []struct{ allow, cause api.Anchor }{{anchors[0], anchors[1]}, {anchors[3], anchors[3]}} {
		if delta := monitor.awaitRevoked(c.allow.ID); delta.Index != c.cause.Index || delta.Sequence != uint64(sequence+1) || len(delta.Revoked) != 1 {
			t.Errorf("got %+v, want delta %d from leaf %d", delta, sequence+1, c.cause.Index)
		}
	}
}
