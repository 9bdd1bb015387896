package search

import (
	"encoding/binary"
	"iter"
	"math"
	"math/bits"
	"slices"
	"strings"

	"github.com/receiptlog/receiptlog/internal/index"
)

// blockSize is the number of leaves in a block. It is part of the stored format.
const blockSize = 1024

var (
	// postings is keyed by a field's value, then by block, newest first.
	postings = index.NewTable[posting](index.SearchPostings)
	// columns is keyed by clock, then by block, newest first.
	columns = index.NewTable[column](index.SearchColumns)
)

// field is a part of a statement that can be searched. The numbers are stored.
type field uint8

const (
	anyField field = iota
	byKind
	byIssuer
	byKey
	byAgent
	bySession
	byCapability
	byTool
	byOutcome
	byReason
	byDecision
	byDenialSeries
)

// A term is a search condition: that a field has a value. With anyField, any field may have it.
type term struct {
	field field
	value string
}

// everything is a term that every statement has. A search with no conditions uses it.
var everything = term{anyField, ""}

// decision is the term of each statement that trends count.
var decision = term{byDecision, ""}

// terms yields every term that matches the row, some perhaps twice. The capability
// "mcp:billing.refund" is also found as "mcp:billing.*", and as the tool "refund".
// A long agent or reason is also found by the abbreviation that trends give it.
func (r *row) terms(yield func(term) bool) {
	more := yield(everything)
	add := func(f field, values ...string) {
		for _, value := range values {
			more = more && (value == "" || yield(term{f, value}))
		}
	}
	add(byKind, string(r.Kind))
	add(byIssuer, r.Issuers...)
	add(byKey, r.KeyID, normalizeKey(r.KeyID), r.Key.String())
	add(byAgent, r.Agent, abbreviation(r.Agent))
	add(bySession, r.Session)
	add(byOutcome, r.Outcome)
	add(byReason, r.Reason, abbreviation(r.Reason))
	add(byDenialSeries, r.denialSeries())
	if r.isDecision() {
		more = more && yield(decision)
	}
	for _, capability := range r.Capabilities {
		add(byCapability, capability)
		server, tool, ok := strings.Cut(capability, ".")
		if ok && strings.HasPrefix(server, "mcp:") {
			add(byCapability, server+".*")
			add(byTool, tool)
		} else {
			add(byTool, capability)
		}
	}
}

// A bitmap has one bit for each leaf of a block. set and clear take a leaf index or an offset.
type bitmap [blockSize / 8]byte

func (b *bitmap) set(at uint64) { b[at%blockSize/8] |= 1 << (at % 8) }

func (b *bitmap) clear(at uint64) { b[at%blockSize/8] &^= 1 << (at % 8) }

func (b *bitmap) or(other bitmap) {
	for i := range b {
		b[i] |= other[i]
	}
}

func (b *bitmap) and(other bitmap) {
	for i := range b {
		b[i] &= other[i]
	}
}

func (b *bitmap) empty() bool { return *b == bitmap{} }

// offsets yields the positions in the block of the set bits, newest leaf first.
func (b bitmap) offsets() iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for i := len(b) - 1; i >= 0; i-- {
			for rest := b[i]; rest != 0; {
				bit := bits.Len8(rest) - 1
				if !yield(uint64(i*8 + bit)) {
					return
				}
				rest &^= 1 << bit
			}
		}
	}
}

// A posting says where one value occurs in one block. For each field that has the
// value, it holds the field's number in one byte, followed by a bitmap.
type posting []byte

// of returns the bitmap of one field, or for anyField the union of them all.
func (p posting) of(want field) (found bitmap) {
	for part := range slices.Chunk(p, 1+len(found)) {
		if want == anyField || want == field(part[0]) {
			found.or(bitmap(part[1:]))
		}
	}
	return found
}

// A clock selects one of a statement's two times: the one that its signer wrote, or
// that of the log's time stamp. The numbers are stored.
type clock uint64

const (
	signerClock clock = iota
	logClock
)

func (c clock) timeOf(e *entry) millis {
	if c == logClock {
		return e.logged
	}
	return e.time()
}

// A column holds the times of a block's statements by one clock. Times has eight
// bytes for each leaf, and the bounds let a query skip or accept the whole block.
type column struct {
	_                struct{} `cbor:",toarray"`
	Earliest, Latest millis
	Times            []byte
}

func (c column) at(offset uint64) millis { return millis(binary.BigEndian.Uint64(c.Times[offset*8:])) }

func columnKey(block uint64, c clock) index.Key {
	return index.NumberKey(uint64(c)).Number(newestFirst(block))
}

func postingKey(value string, block uint64) index.Key {
	return index.Key{}.Text(value).Number(newestFirst(block))
}

// sealBlock writes the postings and the columns of a complete block.
func sealBlock(tx *index.Tx, block uint64, entries []entry) {
	bitmaps := map[term]*bitmap{}
	for i := range entries {
		for t := range entries[i].terms {
			b := bitmaps[t]
			if b == nil {
				b = new(bitmap)
				bitmaps[t] = b
			}
			b.set(entries[i].index)
		}
	}
	byValue := make(map[string]posting, len(bitmaps))
	for t, b := range bitmaps {
		byValue[t.value] = append(append(byValue[t.value], byte(t.field)), b[:]...)
	}
	for value, p := range byValue {
		postings.Put(tx, postingKey(value, block), p)
	}
	for _, c := range []clock{signerClock, logClock} {
		times := column{Earliest: math.MaxInt64, Times: make([]byte, 8*blockSize)}
		for i := range entries {
			t := c.timeOf(&entries[i])
			times.Earliest, times.Latest = min(times.Earliest, t), max(times.Latest, t)
			binary.BigEndian.PutUint64(times.Times[entries[i].index%blockSize*8:], uint64(t))
		}
		columns.Put(tx, columnKey(block, c), times)
	}
}

// removeFromPostings undoes [sealBlock] for one entry, so that it is neither found nor counted.
func removeFromPostings(tx *index.Tx, e *entry) {
	for t := range e.terms {
		key := postingKey(t.value, e.index/blockSize)
		p, _ := postings.Get(tx, key)
		for part := range slices.Chunk(p, 1+len(bitmap{})) {
			(*bitmap)(part[1:]).clear(e.index)
		}
		postings.Put(tx, key, p)
	}
}
