// Package revset is the revoked set as a compact sparse Merkle tree.
//
// The bits of an entry's key, the hash of its subject, lead to its place. A
// subtree with no entry hashes to zero and one with a single entry to that
// entry's leaf hash, so the root depends on the entries alone and a proof has
// about log2(n) hashes. docs/revocation-feed.md gives the bytes.
//
// Most programs want Verifier.Revocation in package verify or the cache in
// package client, which also check who signed the root.
package revset

import (
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
)

// A subtree of up to this many entries is kept as a list, and its inner hashes
// are worked out when needed. That saves nine nodes in ten, and changes no hash.
const bucketSize = 16

// Set is an immutable set of entries. The zero Set is empty.
type Set struct{ root *node }

// A node is a bucket or has children. Nil is the empty subtree.
type node struct {
	hash     api.Hash
	children [2]*node
	bucket   []*api.RevokedEntry
}

func (n *node) sum() api.Hash {
	if n == nil {
		return api.Hash{}
	}
	return n.hash
}

func (n *node) branches() bool { return n != nil && n.bucket == nil }

// items returns the entries of a node that does not branch.
func (n *node) items() []keyed {
	if n == nil {
		return nil
	}
	return withKeys(n.bucket)
}

// Root returns the hash that commits to every entry.
func (s Set) Root() api.Hash { return s.root.sum() }

// With returns a set that also holds entries, and shares most of its memory
// with s. The entries must not change afterwards. One call with many entries
// costs far less than a call for each. It fails if a subject would be there twice.
func (s Set) With(entries []*api.RevokedEntry) (Set, error) {
	root, err := s.root.with(withKeys(entries), 0)
	if err != nil {
		return s, err
	}
	return Set{root}, nil
}

func (n *node) with(items []keyed, depth int) (*node, error) {
	if len(items) == 0 {
		return n, nil
	}
	grown := new(node)
	if n.branches() {
		grown.children = n.children
	} else {
		if n != nil {
			items = append(n.items(), items...)
		}
		// Only copies of one key can get as far as the last bit.
		if len(items) <= bucketSize || depth == keyBits {
			return newBucket(items, depth)
		}
	}
	for i, half := range split(items, depth) {
		var err error
		if grown.children[i], err = grown.children[i].with(half, depth+1); err != nil {
			return nil, err
		}
	}
	grown.hash = hashPair(tagBranch, grown.children[0].sum(), grown.children[1].sum())
	return grown, nil
}

func newBucket(items []keyed, depth int) (*node, error) {
	bucket := make([]*api.RevokedEntry, len(items))
	for i, item := range items {
		if slices.ContainsFunc(items[:i], func(earlier keyed) bool { return earlier.key == item.key }) {
			return nil, fmt.Errorf("signer %s with digest %s is revoked twice", item.entry.SignerKeyHash, item.entry.Digest)
		}
		bucket[i] = item.entry
	}
	return &node{hash: hashOf(items, depth), bucket: bucket}, nil
}
