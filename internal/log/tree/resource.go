package tree

import (
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"slices"

	tiles "github.com/transparency-dev/tessera/api"
	"github.com/transparency-dev/tessera/api/layout"

	"github.com/receiptlog/receiptlog/api"
)

const (
	// Entries is the level of the bundles, which lie below the tiles of level 0.
	Entries = -1
	// MaxLevel is the highest level that can hold a hash.
	MaxLevel = 64/tileHeight - 1
)

// Resource names a tile or a bundle of C2SP tlog-tiles.
type Resource struct {
	Level int
	Index uint64
	Width int // from 1 to [Width]
}

// Path returns where the resource lies, below a log's root.
func (r Resource) Path() string {
	partial := uint8(r.Width % Width)
	if r.Level == Entries {
		return layout.EntriesPath(r.Index, partial)
	}
	return layout.TilePath(uint64(r.Level), r.Index, partial)
}

// Full returns the resource as it is once it is full.
func (r Resource) Full() Resource {
	r.Width = Width
	return r
}

func (r Resource) within(size uint64) bool {
	if r.Level < Entries || r.Level > MaxLevel || r.Width < 1 || r.Width > Width {
		return false
	}
	next := Unfinished(r.Level, size)
	return r.Index < next.Index || r.Index == next.Index && r.Width <= next.Width
}

// Unfinished returns the first resource of a level that is not full in a tree of
// the given size. Its width is 0 if it has not been started.
func Unfinished(level int, size uint64) Resource {
	count := size >> (max(level, 0) * tileHeight)
	return Resource{Level: level, Index: count / Width, Width: int(count % Width)}
}

// Resources lists the resources of a tree of the given size, less those that
// were full already at the size from.
func Resources(from, size uint64) iter.Seq[Resource] {
	return func(yield func(Resource) bool) {
		for level := Entries; level <= MaxLevel; level++ {
			last := Unfinished(level, size)
			for r := Unfinished(level, from).Full(); r.Index < last.Index; r.Index++ {
				if !yield(r) {
					return
				}
			}
			if last.Width > 0 && !yield(last) {
				return
			}
		}
	}
}

// AppendBundle appends leaves as a bundle holds them: each after its 16-bit length.
func AppendBundle(b []byte, leaves [][]byte) []byte {
	length := 0
	for _, leaf := range leaves {
		length += 2 + len(leaf)
	}
	b = slices.Grow(b, length)
	for _, leaf := range leaves {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(leaf))), leaf...)
	}
	return b
}

// ParseBundle is the inverse of [AppendBundle]. The leaves share data's memory.
func ParseBundle(data []byte) ([][]byte, error) {
	var bundle tiles.EntryBundle
	if err := bundle.UnmarshalText(data); err != nil {
		return nil, err
	}
	for i, leaf := range bundle.Entries {
		bundle.Entries[i] = slices.Clip(leaf) // so that an append cannot reach the next leaf
	}
	return bundle.Entries, nil
}

func appendHashes(b []byte, hashes []api.Hash) []byte {
	b = slices.Grow(b, len(hashes)*sha256.Size)
	for i := range hashes {
		b = append(b, hashes[i][:]...)
	}
	return b
}

// tileRows returns a tile's hashes and the complete nodes above them, row by
// row. The last row holds the tile's root if the tile is full.
func tileRows(tile []byte) [][]api.Hash {
	rows := make([][]api.Hash, tileHeight+1)
	for h := range rows {
		rows[h] = make([]api.Hash, len(tile)/sha256.Size>>h)
		for i := range rows[h] {
			if h == 0 {
				rows[h][i] = api.Hash(tile[i*sha256.Size:])
			} else {
				rows[h][i] = parent(rows[h-1][2*i], rows[h-1][2*i+1])
			}
		}
	}
	return rows
}
