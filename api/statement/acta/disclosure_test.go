package acta_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/acta"
	st "github.com/receiptlog/receiptlog/api/statement/internal/statementtest"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

var fields = []acta.Field{
	{Name: "amount", Value: json.RawMessage(`9007199254740992`)},
	{Name: "args", Value: json.RawMessage(`{"10":null,"9":"<é>"}`)},
	{Name: "tool", Value: json.RawMessage(`"pay"`)},
}

// commit returns a receipt that commits to fields, and a disclosure of each.
func commit(t testing.TB) (receipt *signed.Statement, disclosures []string) {
	var hashes [][]byte
	for _, field := range fields {
		leaf := fmt.Sprintf(`{"name":%q,"salt":"c2FsdA","value":%s}`, field.Name, field.Value)
		disclosures, hashes = append(disclosures, leaf), append(hashes, rfc6962.DefaultHasher.HashLeaf([]byte(leaf)))
	}
	left := rfc6962.DefaultHasher.HashChildren(hashes[0], hashes[1])
	for i, siblings := range []string{
		fmt.Sprintf(`"%x","%x"`, hashes[1], hashes[2]), fmt.Sprintf(`"%x","%x"`, hashes[0], hashes[2]), fmt.Sprintf(`"%x"`, left),
	} {
		disclosures[i] = st.Append(disclosures[i], fmt.Sprintf(`"proof":{"index":%d,"tree_size":3,"siblings":[%s]}`, i, siblings))
	}
	s := newSigner(t, jwk.EdDSA)
	root := fmt.Sprintf(`"committed_fields_root":"%x","decision"`, rfc6962.DefaultHasher.HashChildren(left, hashes[2]))
	return st.Accept(t, s.committed(st.Edit(t, committed, `"decision"`, root)), s.key).Statement, disclosures
}

func TestDisclosure(t *testing.T) {
	receipt, disclosures := commit(t)
	for i, disclosure := range disclosures {
		asTheSDKWrites := st.Append(st.Edit(t, disclosure, "tree_size", "treeSize"), `"parent_receipt_hash":"`+receipt.ID+`"`)
		for _, text := range []string{disclosure, asTheSDKWrites} {
			got, err := acta.CheckDisclosures(receipt, []byte(text))
			st.Equal(t, "error", err, nil)
			st.Equal(t, "fields", got, fields[i:i+1])
		}
	}
	for _, test := range []struct {
		from, to string
		code     api.Code
		cause    string
	}{
		{`9007199254740992`, `1`, api.CodePayloadMismatch, "amount"},
		{`9007199254740992`, `9007199254740993`, api.CodeMalformedJSON, "does not survive"},
		{`"amount"`, `"fee"`, api.CodePayloadMismatch, "fee"},
		{`c2FsdA`, `c2FsdB`, api.CodePayloadMismatch, "amount"},
		{`"index":0`, `"index":1`, api.CodePayloadMismatch, "amount"},
		{`"index":0`, `"index":-1`, api.CodeInvalidStatement, "proof.index"},
		{`"tree_size":3`, `"tree_size":0`, api.CodePayloadMismatch, "amount"},
		{`"siblings":["`, `"siblings":["00`, api.CodeInvalidStatement, "proof.siblings"},
		{`"value"`, `"other"`, api.CodeInvalidStatement, "value"},
		{`"name"`, `"parent_receipt_hash":"00","name"`, api.CodeIDMismatch, receipt.ID},
	} {
		_, err := acta.CheckDisclosures(receipt, []byte(st.Edit(t, disclosures[0], test.from, test.to)))
		st.WantProblem(t, err, test.code, test.cause)
	}
}

func TestDisclosureNeedsASignedRoot(t *testing.T) {
	receipt, disclosures := commit(t)
	s := newSigner(t, jwk.EdDSA)
	root := `"committed_fields_root":"` + st.Member(t, receipt.Leaf, "committed_fields_root") + `"`

	_, err := acta.CheckDisclosures(st.Accept(t, s.envelope("{"+root+"}"), s.key).Statement, []byte(disclosures[0]))
	st.Equal(t, "a root in the payload", err, nil)
	_, err = acta.CheckDisclosures(st.Accept(t, st.Append(s.envelope(payload), root), s.key).Statement, []byte(disclosures[0]))
	st.WantProblem(t, err, api.CodeInvalidStatement, "committed_fields_root")
}

func TestDisclosurePackages(t *testing.T) {
	receipt, disclosures := commit(t)
	both := "[" + disclosures[0] + "," + disclosures[1] + "]"
	for file, want := range map[string][]acta.Field{
		disclosures[2]: fields[2:],
		both:           fields[:2],
		`{"disclosed_fields":["tool"],"disclosures":` + both + `}`: fields[:2],
	} {
		got, err := acta.CheckDisclosures(receipt, []byte(file))
		st.Equal(t, "error", err, nil)
		st.Equal(t, "fields", got, want)
	}
	_, err := acta.CheckDisclosures(receipt, []byte(st.Edit(t, both, "<é>", "<e>")))
	st.WantProblem(t, err, api.CodePayloadMismatch, "args")
	_, err = acta.CheckDisclosures(receipt, []byte(`{"disclosures":[]}`))
	st.WantProblem(t, err, api.CodeInvalidStatement, "no field")
}

func FuzzDisclosure(f *testing.F) {
	receipt, disclosures := commit(f)
	for _, disclosure := range disclosures {
		f.Add([]byte(disclosure))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		disclosed, err := acta.CheckDisclosures(receipt, file)
		if err != nil && api.CodeOf(err) == "" {
			t.Fatalf("not a problem: %v", err)
		}
		for _, field := range disclosed {
			if !slices.ContainsFunc(fields, func(f acta.Field) bool { return reflect.DeepEqual(f, field) }) {
				t.Fatalf("disclosed %s = %s", field.Name, field.Value)
			}
		}
	})
}
