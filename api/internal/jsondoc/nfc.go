package jsondoc

import (
	"golang.org/x/text/unicode/norm"

	"github.com/receiptlog/receiptlog/api"
)

// NFC returns v with every name and string in Unicode Normalization Form C.
// It refuses an object in which two names then collide.
func (v Value) NFC() (Value, error) {
	normal := Value{kind: v.kind, text: norm.NFC.String(v.text), members: make([]member, len(v.members))}
	seen := map[string]bool{}
	for i, m := range v.members {
		value, err := m.value.NFC()
		if err != nil {
			return Value{}, err
		}
		name := norm.NFC.String(m.name)
		if v.IsObject() && seen[name] {
			return Value{}, api.Problemf(api.CodeMalformedJSON, "two member names are both %.80q once normalised to NFC; keep one and sign again", name)
		}
		seen[name] = true
		normal.members[i] = member{name, value}
	}
	return normal, nil
}
