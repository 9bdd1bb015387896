package revset

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/receiptlog/receiptlog/api"
)

// The first byte of all that is hashed. They differ from RFC 6962's 0 and 1,
// so that no node of the set is a node of a log.
const (
	tagKey byte = 0x10 + iota
	tagValue
	tagLeaf
	tagBranch
)

const keyBits = 8 * sha256.Size

func hashPair(tag byte, first, second api.Hash) api.Hash {
	var input [1 + 2*sha256.Size]byte
	input[0] = tag
	copy(input[1:], first[:])
	copy(input[1+sha256.Size:], second[:])
	return sha256.Sum256(input[:])
}

func keyOf(subject api.Identity) api.Hash {
	return hashPair(tagKey, subject.SignerKeyHash, subject.Digest)
}

func valueOf(entry *api.RevokedEntry) api.Hash {
	input := append(make([]byte, 0, 128), tagValue)
	input = binary.BigEndian.AppendUint64(input, entry.Epoch)
	input = binary.BigEndian.AppendUint64(input, entry.Sequence)
	input = binary.BigEndian.AppendUint64(input, entry.Index)
	return sha256.Sum256(append(input, entry.ID...))
}

// side returns the child, 0 or 1, under which a key lies at a depth.
func side(key *api.Hash, depth int) byte { return key[depth/8] >> (7 - depth%8) & 1 }

// keyed is an entry with its place in the tree.
type keyed struct {
	key   api.Hash
	entry *api.RevokedEntry
}

func withKeys(entries []*api.RevokedEntry) []keyed {
	items := make([]keyed, len(entries))
	for i, entry := range entries {
		items[i] = keyed{keyOf(entry.Subject()), entry}
	}
	return items
}

// split reorders items in place, and returns those of each child.
func split(items []keyed, depth int) [2][]keyed {
	left := 0
	for i := range items {
		if side(&items[i].key, depth) == 0 {
			items[left], items[i] = items[i], items[left]
			left++
		}
	}
	return [2][]keyed{items[:left], items[left:]}
}

// hashOf is the definition of the tree. The items' keys must differ.
func hashOf(items []keyed, depth int) api.Hash {
	switch len(items) {
	case 0:
		return api.Hash{}
	case 1:
		return hashPair(tagLeaf, items[0].key, valueOf(items[0].entry))
	}
	halves := split(items, depth)
	return hashPair(tagBranch, hashOf(halves[0], depth+1), hashOf(halves[1], depth+1))
}
