package api

import (
	"encoding/json"
	"slices"

	"github.com/receiptlog/receiptlog/api/jwk"
)

// TrustVersion is the version of the trust files that this release writes.
const TrustVersion = 1

// Trust is trust.json: all that a verifier has to take on faith.
type Trust struct {
	Version int `json:"version"`
	LogKeys
	// PolicyHash is the leaf hash of leaf 0. Signed changes lead on from it.
	PolicyHash Hash `json:"policy_hash"`
	// Monitors and Witnesses are note verifier keys.
	Monitors  []string `json:"monitors,omitempty"`
	Witnesses []string `json:"witnesses,omitempty"`
}

// LogKeys names a log, and the keys that sign its anchors.
type LogKeys struct {
	Origin string `json:"origin"`
	// CheckpointKey is a note verifier key.
	CheckpointKey string  `json:"checkpoint_key"`
	ReceiptKeys   jwk.Set `json:"receipt_keys"`
	// TSARoots are the PEM certificates of the time-stamp authorities.
	TSARoots []string `json:"tsa_roots"`
	// EmbeddedTSARoots are the SHA-256 fingerprints of the roots that the
	// log's operator holds. Their time is not independent of the log.
	EmbeddedTSARoots []Hash `json:"embedded_tsa_roots"`
}

// With returns k and the receipt keys and roots that only later has.
func (k LogKeys) With(later LogKeys) LogKeys {
	k.ReceiptKeys.Keys = union(k.ReceiptKeys.Keys, later.ReceiptKeys.Keys, func(a, b jwk.Key) bool { return a.Hash() == b.Hash() })
	k.TSARoots = union(k.TSARoots, later.TSARoots, func(a, b string) bool { return a == b })
	k.EmbeddedTSARoots = union(k.EmbeddedTSARoots, later.EmbeddedTSARoots, func(a, b Hash) bool { return a == b })
	return k
}

func union[T jwk.Key | string | Hash](first, second []T, same func(a, b T) bool) []T {
	all := append([]T{}, first...)
	for _, item := range second {
		if !slices.ContainsFunc(all, func(held T) bool { return same(held, item) }) {
			all = append(all, item)
		}
	}
	return all
}

// Rules is the newest number of admission and revocation rules that this release knows.
const Rules = 1

// Policy is what leaf 0, and each policy leaf after it, lays down.
type Policy struct {
	Rules int `json:"rules"`
	LogKeys
	AdminKeys jwk.Set `json:"admin_keys"`
	// RegisteredKeysOnly refuses self-keyed statements, such as DRP's, unless
	// the key is registered. A revocation is never refused for this.
	RegisteredKeysOnly bool `json:"registered_keys_only"`
	// RefusePlaintextInstructions refuses DRP receipts that spell out their
	// operator instructions.
	RefusePlaintextInstructions bool `json:"refuse_plaintext_instructions"`
}

// PolicyChain is a page of the leaves that admin keys signed, from leaf 0 on.
type PolicyChain struct {
	Changes []PolicyChange `json:"changes"`
	// Head is the leaf hash that the next change must name as its previous.
	Head Hash `json:"head"`
	// Policy is the one in force. It is not signed; the changes prove it.
	Policy Policy `json:"policy"`
	// Next, if set, is the "from" parameter that gets the next page.
	Next uint64 `json:"next,omitzero"`
}

// PolicyChange is one leaf of a [PolicyChain].
type PolicyChange struct {
	Index     uint64          `json:"index"`
	Statement json.RawMessage `json:"statement"`
	// The last change of a page is proved to be in the log. It names the one
	// before it, so its proof stands for all.
	Checkpoint     string `json:"checkpoint,omitempty"`
	InclusionProof Proof  `json:"inclusion_proof,omitempty"`
}
