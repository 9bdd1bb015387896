package revocation

import (
	"crypto/sha256"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
)

// A delta is what one leaf adds to the revoked set. Only a monitor keeps them.
var (
	// By the leaf's index, then the number of the part.
	deltas = index.NewTable[part](index.Deltas)
	// By the index of a revocation, then that of each leaf whose delta it has a share in.
	deltasByCause = index.NewTable[struct{}](index.DeltasByCause)
)

// additionsPerPart keeps rows small. Pebble stores a row in one block, and does not cache
// a huge one, so every scan that ended next to it would read and decompress it again.
const additionsPerPart = 128

// An Addition is a new member of the revoked set. A key has a zero Digest.
type Addition struct {
	_                     struct{} `cbor:",toarray"`
	SignerKeyHash, Digest api.Hash
	ID                    string
	// By is the index of the revocation.
	By uint64
}

// Revoked returns the addition as a delta lists it.
func (a Addition) Revoked() api.Revoked {
	return api.Revoked{SignerKeyHash: a.SignerKeyHash, Digest: a.Digest, ID: a.ID}
}

// A part holds some of a delta's additions, by column. The CBOR library reads and
// writes a hash one byte at a time, which would take much of a large cascade's time.
type part struct {
	_ struct{} `cbor:",toarray"`
	// Hashes has each addition's signer, and then its digest.
	Hashes []byte
	IDs    []string
	By     []uint64
}

func newPart(additions []Addition) (p part) {
	p.Hashes = make([]byte, 0, len(additions)*2*sha256.Size)
	for _, a := range additions {
		p.Hashes = append(append(p.Hashes, a.SignerKeyHash[:]...), a.Digest[:]...)
		p.IDs, p.By = append(p.IDs, a.ID), append(p.By, a.By)
	}
	return p
}

func (p part) additions(yield func(Addition) bool) {
	for i, id := range p.IDs {
		hashes := p.Hashes[i*2*sha256.Size:]
		if !yield(Addition{SignerKeyHash: api.Hash(hashes), Digest: api.Hash(hashes[sha256.Size:]), ID: id, By: p.By[i]}) {
			return
		}
	}
}

// RecordDelta stores the delta of the leaf at an index, unless it is empty.
func RecordDelta(tx *index.Tx, at uint64, delta []Addition) {
	var number uint64
	for additions := range slices.Chunk(delta, additionsPerPart) {
		deltas.Put(tx, index.NumberKey(at).Number(number), newPart(additions))
		number++
	}
	for i, added := range delta {
		if i == 0 || added.By != delta[i-1].By {
			deltasByCause.Put(tx, index.NumberKey(added.By).Number(at), struct{}{})
		}
	}
}

// A Delta lists what the leaf at Index has added to the set.
type Delta struct {
	Index   uint64
	Revoked []api.Revoked
}

// Deltas returns the stored deltas in order, from a leaf's index on.
func Deltas(tx *index.Tx, from uint64) (found []Delta) {
	for key, part := range deltas.Scan(tx, nil, index.NumberKey(from)) {
		if at := key[:8].LastNumber(); len(found) == 0 || found[len(found)-1].Index != at {
			found = append(found, Delta{Index: at})
		}
		last := &found[len(found)-1]
		for added := range part.additions {
			last.Revoked = append(last.Revoked, added.Revoked())
		}
	}
	return found
}

// CausedBy returns all that the revocation at an index has added to the set, at once or later.
func CausedBy(tx *index.Tx, cause uint64) (caused []Addition) {
	for key := range deltasByCause.Scan(tx, index.NumberKey(cause), nil) {
		for _, part := range deltas.Scan(tx, index.NumberKey(key.LastNumber()), nil) {
			for added := range part.additions {
				if added.By == cause {
					caused = append(caused, added)
				}
			}
		}
	}
	return caused
}
