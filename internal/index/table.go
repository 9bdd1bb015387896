package index

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/fxamacker/cbor/v2"

	"github.com/receiptlog/receiptlog/api"
)

// Key is a row's key, built from parts of fixed width so that a prefix of parts
// selects rows.
type Key []byte

// NumberKey returns a key that starts with a number, such as a leaf's index.
func NumberKey(n uint64) Key { return Key{}.Number(n) }

// Hash returns k and a hash.
func (k Key) Hash(h api.Hash) Key { return slices.Concat(k, h[:]) }

// Identity returns k and a statement's identity.
func (k Key) Identity(id api.Identity) Key {
	return slices.Concat(k, id.SignerKeyHash[:], id.Digest[:])
}

// Text returns k and the full-width hash of a text.
func (k Key) Text(text string) Key { return k.Hash(sha256.Sum256([]byte(text))) }

// Number returns k and a number, in a form that sorts by value.
func (k Key) Number(n uint64) Key { return binary.BigEndian.AppendUint64(slices.Clip(k), n) }

// LastNumber returns the number that k ends with.
func (k Key) LastNumber() uint64 { return binary.BigEndian.Uint64(k[len(k)-8:]) }

// LastIdentity returns the identity that k ends with.
func (k Key) LastIdentity() api.Identity {
	digestAt := len(k) - sha256.Size
	return api.Identity{SignerKeyHash: api.Hash(k[digestAt-sha256.Size:]), Digest: api.Hash(k[digestAt:])}
}

// Table is a set of rows whose values are stored as CBOR.
type Table[V any] struct{ prefix Prefix }

var declared [len(tableNames)]bool

// NewTable declares a table, in a package-level variable. Each prefix serves once.
func NewTable[V any](prefix Prefix) Table[V] {
	if tableNames[prefix] == "" || declared[prefix] {
		panic(fmt.Sprintf("the index prefix %q is not in tableNames, or serves two tables", byte(prefix)))
	}
	declared[prefix] = true
	return Table[V]{prefix}
}

// A row may list more items than CBOR decoders take by default.
var decoding, _ = cbor.DecOptions{MaxArrayElements: 1 << 30, UTF8: cbor.UTF8DecodeInvalid}.DecMode()

func (t Table[V]) key(k Key) []byte { return slices.Concat([]byte{byte(t.prefix)}, k) }

func (t Table[V]) decode(data []byte, value *V) error {
	if err := decoding.Unmarshal(data, value); err != nil {
		return fmt.Errorf("a row of the table %s: %w", tableNames[t.prefix], err)
	}
	return nil
}

// Get returns the row at key, and whether there is one.
func (t Table[V]) Get(tx *Tx, key Key) (value V, found bool) {
	data, closer, err := tx.get(t.key(key))
	if errors.Is(err, pebble.ErrNotFound) || !tx.ok(err) {
		return value, false
	}
	defer closer.Close()
	found = tx.ok(t.decode(data, &value))
	return value, found
}

// Has reports whether there is a row at key.
func (t Table[V]) Has(tx *Tx, key Key) bool {
	_, found := t.Get(tx, key)
	return found
}

// Put sets the row at key.
func (t Table[V]) Put(tx *Tx, key Key, value V) {
	if data, err := cbor.Marshal(value); tx.ok(err) {
		tx.ok(tx.set(t.key(key), data))
	}
}

// Clear removes every row of every table but the ones to keep.
func (tx *Tx) Clear(keep ...Prefix) {
	for prefix := range Prefix(len(tableNames) - 1) {
		if prefix != UpdateMarks && !slices.Contains(keep, prefix) {
			tx.ok(tx.batch.DeleteRange([]byte{byte(prefix)}, []byte{byte(prefix + 1)}, nil))
		}
	}
}

// Delete removes the row at key.
func (t Table[V]) Delete(tx *Tx, key Key) { tx.ok(tx.batch.Delete(t.key(key), nil)) }

// Scan yields, in order, the rows under prefix whose keys are at or after from,
// which may be nil. It does not see the changes that are made while it runs.
func (t Table[V]) Scan(tx *Tx, prefix, from Key) iter.Seq2[Key, V] {
	return func(yield func(Key, V) bool) {
		lower := t.key(prefix)
		rows, err := tx.reader.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: after(lower)})
		if !tx.ok(err) {
			return
		}
		defer func() { tx.ok(rows.Close()) }()
		for more := rows.SeekGE(t.key(from)); more; more = rows.Next() {
			var value V
			if !tx.ok(t.decode(rows.Value(), &value)) || !yield(bytes.Clone(rows.Key()[1:]), value) {
				return
			}
		}
	}
}

// Among yields the rows that some keys have, each with its key's position. The keys
// must be in order. If there are many and few have rows, it costs far less than a
// [Table.Get] for each. It does not see the changes that are made while it runs.
func (t Table[V]) Among(tx *Tx, keys []Key) iter.Seq2[int, V] {
	return func(yield func(int, V) bool) {
		rows, err := tx.reader.NewIter(&pebble.IterOptions{LowerBound: t.key(nil), UpperBound: after(t.key(nil))})
		if !tx.ok(err) {
			return
		}
		defer func() { tx.ok(rows.Close()) }()
		for i, key := range keys {
			if behind := i == 0 || bytes.Compare(rows.Key()[1:], key) < 0; behind && !rows.SeekGE(t.key(key)) {
				return
			}
			var value V
			if bytes.Equal(rows.Key()[1:], key) && (!tx.ok(t.decode(rows.Value(), &value)) || !yield(i, value)) {
				return
			}
		}
	}
}

// after returns the first key that sorts after all that start with prefix.
func after(prefix []byte) []byte {
	end := len(prefix)
	for prefix[end-1] == 0xff {
		end--
	}
	next := bytes.Clone(prefix[:end])
	next[end-1]++
	return next
}
