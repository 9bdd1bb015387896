package statement_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-json-experiment/json"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/internal/statementtest"
)

func tourFile(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("..", "..", "testdata", "tour", name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func tourKeys(t testing.TB) []jwk.Key {
	t.Helper()
	var set jwk.Set
	if err := json.Unmarshal(tourFile(t, "gateway.jwks"), &set); err != nil {
		t.Fatal(err)
	}
	return set.Keys
}

func TestTour(t *testing.T) {
	accept := func(file string, kind api.Kind, keyFile string) statement.Verified {
		key, err := jwk.ParsePrivate(tourFile(t, keyFile))
		if err != nil {
			t.Fatal(err)
		}
		v := statementtest.Accept(t, tourFile(t, file), tourKeys(t)...)
		if v.Kind != kind || v.Identity().SignerKeyHash != key.Public().Hash() {
			t.Errorf("%s is a %s by %s, want a %s by %s", file, v.Kind, v.Identity().SignerKeyHash, kind, keyFile)
		}
		return v
	}
	envelope := accept("envelope.json", api.KindAgentROAEnvelope, "gateway.jwk")
	ara := accept("ara.json", api.KindAgentROAARA, "gateway.jwk")
	aer := accept("aer.json", api.KindAgentROAAER, "gateway.jwk")
	accept("drp-receipt.json", api.KindDRPReceipt, "user.jwk")

	if ara.Delegation.Parent != envelope.Delegation.Handles[0] {
		t.Errorf("the ARA's parent is %s, and the envelope is %s", ara.Delegation.Parent, envelope.Delegation.Handles[0])
	}
	chain := sha256.Sum256(fmt.Appendf(nil, "[%s,%s]", envelope.Leaf, ara.Leaf))
	if !bytes.Contains(aer.Leaf, fmt.Appendf(nil, `"chain_digest":"sha256:%x"`, chain)) {
		t.Errorf("the AER does not cite the chain %x", chain)
	}
}
