package witness

import (
	"os"
	"strings"
	"testing"
)

func FuzzRequest(f *testing.F) {
	seed, err := os.ReadFile("testdata/from-5-to-9.txt")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(seed))
	f.Add("old 0\n\n")
	f.Fuzz(func(t *testing.T, body string) {
		r, err := parseRequest(body)
		if err == nil && (len(r.proof) > maxProofLines || int64(r.old) < 0 || r.encode() != body) {
			t.Errorf("read as %+v", r)
		}
	})
}

// FuzzPolicy wants each witness counted once, and asked over HTTP alone.
func FuzzPolicy(f *testing.F) {
	const key = "witness.example+af4e4dd3+BNYsoDlbpRCjulYXbSE817JIne7AtA4dJ4j0DdWvMAES"
	f.Add([]byte("witness a " + key + " https://witness.example/ # ours\r\ngroup g any a\nquorum g\n"))
	f.Add([]byte("witness a " + key + " http://a\nwitness b " + key + " http://b\ngroup g 2 a b\nquorum g\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		policy, err := ParsePolicy(data)
		if err != nil {
			return
		}
		seen := map[uint32]bool{}
		for _, m := range policy.members {
			if seen[m.key.KeyHash()] || !strings.HasPrefix(m.url, "http://") && !strings.HasPrefix(m.url, "https://") {
				t.Errorf("the witness %s is repeated, or its URL is %s", m.name, m.url)
			}
			seen[m.key.KeyHash()] = true
		}
	})
}
