// Package revset implements the revoked set as a sparse Merkle tree, which can
// prove both that something is revoked and that it is not.
//
// A monitor builds a [Set] with [Set.With], signs its [Set.Root], and answers
// queries with [Set.Prove]. A client verifies an answer with [Check]. Most
// programs want Verifier.Revocation in package verify, or the Cache in package
// client, which also check who signed the root.
//
// # Format
//
// An entry's subject is the statement or key that it revokes. The hash of the
// subject is the entry's key, and the bits of the key, highest first, are its
// path from the root. All hashes are SHA-256, and numbers are 8 bytes,
// big-endian:
//
//	key   = H(0x10 || signer key hash || digest)
//	value = H(0x11 || epoch || sequence || index || id)
//	leaf  = H(0x12 || key || value)
//
//	subtree with no entries   = 32 zero bytes
//	subtree with one entry    = that entry's leaf
//	subtree with more entries = H(0x13 || left subtree || right subtree)
//
// So the root depends only on the entries, not on the order that they were
// added in, and a proof in a set of n entries has about log2(n) hashes.
// docs/revocation-feed.md is the specification.
package revset

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
)

// A subtree of up to bucketSize entries is stored as a plain list, and its
// inner hashes are computed when needed. That saves about nine tenths of the
// nodes, and does not affect any hash.
const bucketSize = 16

// parallelFrom is the number of new entries from which a subtree's two halves are hashed at once.
const parallelFrom = 4096

// Set is an immutable set of entries. The zero Set is empty.
type Set struct{ root *node }

// A node is a subtree. It has either children or a bucket. A nil node is an
// empty subtree.
type node struct {
	hash     api.Hash
	children [2]*node
	bucket   []*api.RevokedEntry
}

// sum returns the subtree's hash.
func (n *node) sum() api.Hash {
	if n == nil {
		return api.Hash{}
	}
	return n.hash
}

func (n *node) hasChildren() bool { return n != nil && n.bucket == nil }

// items returns the entries of a node that has no children.
func (n *node) items() []keyedEntry {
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

// with returns a copy of the subtree at the given depth, with items added. It
// copies only the nodes on the paths to those items.
func (n *node) with(items []keyedEntry, depth int) (*node, error) {
	if len(items) == 0 {
		return n, nil
	}
	grown := new(node)
	if n.hasChildren() {
		grown.children = n.children
	} else {
		if n != nil {
			items = append(n.items(), items...)
		}
		// Only duplicates can share every bit of a key, and newBucket reports
		// those.
		if len(items) <= bucketSize || depth == keyBits {
			return newBucket(items, depth)
		}
	}
	if err := grown.addToChildren(split(items, depth), depth+1); err != nil {
		return nil, err
	}
	grown.hash = hashPair(tagBranch, grown.children[0].sum(), grown.children[1].sum())
	return grown, nil
}

// addToChildren replaces each child of a new node with one that also holds its half of the items.
func (n *node) addToChildren(halves [2][]keyedEntry, depth int) error {
	if len(halves[0])+len(halves[1]) < parallelFrom {
		return cmp.Or(n.addToChild(0, halves[0], depth), n.addToChild(1, halves[1], depth))
	}
	left := make(chan error, 1)
	go func(items []keyedEntry) { left <- n.addToChild(0, items, depth) }(halves[0])
	rightErr := n.addToChild(1, halves[1], depth)
	return cmp.Or(<-left, rightErr)
}

func (n *node) addToChild(side int, items []keyedEntry, depth int) (err error) {
	n.children[side], err = n.children[side].with(items, depth)
	return err
}

// newBucket returns a node that stores items as a list. It fails if two have
// the same key.
func newBucket(items []keyedEntry, depth int) (*node, error) {
	bucket := make([]*api.RevokedEntry, len(items))
	for i, item := range items {
		if slices.ContainsFunc(items[:i], func(earlier keyedEntry) bool { return earlier.key == item.key }) {
			return nil, fmt.Errorf("signer %s with digest %s is revoked twice", item.entry.SignerKeyHash, item.entry.Digest)
		}
		bucket[i] = item.entry
	}
	return &node{hash: hashOf(items, depth), bucket: bucket}, nil
}
