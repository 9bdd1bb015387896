package api

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
)

// DeltasPerEpoch is the last sequence number of every epoch.
const DeltasPerEpoch = 4096

// Cursor is the number of a delta. The first is (1, 1), and (1, 0) comes
// before it. The numbers depend on the log alone, so all monitors agree on them.
type Cursor struct {
	Epoch    uint64 `json:"epoch"`
	Sequence uint64 `json:"sequence"`
}

// Next returns the number of the delta that follows c.
func (c Cursor) Next() Cursor {
	if c.Sequence >= DeltasPerEpoch {
		return Cursor{Epoch: c.Epoch + 1, Sequence: 1}
	}
	return Cursor{Epoch: c.Epoch, Sequence: c.Sequence + 1}
}

// Compare returns -1, 0 or 1 as c is before, at or after other.
func (c Cursor) Compare(other Cursor) int {
	return cmp.Or(cmp.Compare(c.Epoch, other.Epoch), cmp.Compare(c.Sequence, other.Sequence))
}

// RevokedEntry is a member of the revoked set.
type RevokedEntry struct {
	Revoked
	// Cursor is that of the delta that added it.
	Cursor
	// Index is that of the leaf that yielded the delta.
	Index uint64 `json:"index"`
}

// Subject returns what the entry revokes. For a key, Digest is zero.
func (e *RevokedEntry) Subject() Identity {
	return Identity{SignerKeyHash: e.SignerKeyHash, Digest: e.Digest}
}

// RevocationHead is a monitor's word on the revoked set. The set holds all that
// the leaves below Heartbeat.Size revoke, and may hold what later leaves do.
type RevocationHead struct {
	// Cursor is that of the last delta in the set.
	Cursor
	// Count is the number of entries in the set.
	Count     uint64    `json:"count"`
	Root      Hash      `json:"root"`
	Heartbeat Heartbeat `json:"heartbeat"`
}

// The second line is not a number, as a checkpoint's is, and the first is not a cosignature's.
const revocationHeadLayout = "receiptlog.revocations v1\nepoch %d\nsequence %d\ncount %d\nset %s\n"

// Text returns the lines that the monitor signs: five of its own, then the heartbeat's.
func (h RevocationHead) Text() string {
	return fmt.Sprintf(revocationHeadLayout, h.Epoch, h.Sequence, h.Count, h.Root) + h.Heartbeat.Text()
}

// ParseRevocationHead is the inverse of [RevocationHead.Text]. It checks no signature.
func ParseRevocationHead(text string) (RevocationHead, error) {
	var head RevocationHead
	var root string
	lines := strings.SplitAfterN(text, "\n", 6)
	if _, err := fmt.Sscanf(text, revocationHeadLayout, &head.Epoch, &head.Sequence, &head.Count, &root); err == nil {
		var rootErr, beatErr error
		head.Root, rootErr = ParseHash(root)
		head.Heartbeat, beatErr = ParseHeartbeat(lines[len(lines)-1])
		numbered := head.Epoch > 0 && head.Sequence > 0 && head.Sequence <= DeltasPerEpoch || head.Cursor == Cursor{Epoch: 1}
		if rootErr == nil && beatErr == nil && numbered && head.Text() == text {
			return head, nil
		}
	}
	return RevocationHead{}, errors.New("not a version 1 revocation head")
}

// SignedRevocationHead carries a head. Only the two notes are signed.
type SignedRevocationHead struct {
	RevocationHead
	// Note is the head's text, signed by the monitor.
	Note string `json:"note"`
	// HeartbeatNote is the heartbeat's text, signed by the log.
	HeartbeatNote string `json:"heartbeat_note"`
}

// Delta is what one leaf added to the revoked set, or a part of that.
type Delta struct {
	Cursor
	Index uint64 `json:"index"`
	// Skipped counts the delta's entries that earlier pages held.
	Skipped uint64    `json:"skipped,omitzero"`
	Revoked []Revoked `json:"revoked"`
}

// Deltas is a page of the deltas that follow a cursor.
type Deltas struct {
	Deltas []Delta `json:"deltas"`
	// Next, if set, asks for the next page. If not, this page ends at Head.
	Next *DeltaQuery          `json:"next,omitempty"`
	Head SignedRevocationHead `json:"head"`
}

// DeltaQuery holds the parameters that ask for a page of deltas.
type DeltaQuery struct {
	Epoch uint64 `json:"epoch"`
	After uint64 `json:"after"`
	// Skip counts the entries to leave out of the first delta.
	Skip uint64 `json:"skip"`
}

// Snapshot is a page of the revoked set, in the order of its deltas.
type Snapshot struct {
	Entries []RevokedEntry `json:"entries"`
	// Next, if set, is the "from" parameter that gets the next page. If not,
	// this page ends at Head.
	Next uint64               `json:"next,omitzero"`
	Head SignedRevocationHead `json:"head"`
}

// RevocationProof shows that a subject is in the revoked set, or that it is not.
type RevocationProof struct {
	// Entry is set if the subject is in the set.
	Entry *RevokedEntry `json:"entry,omitempty"`
	// Other is set if another entry stands alone where the subject would be.
	Other *SetLeaf `json:"other,omitempty"`
	// Path holds the siblings on the way to that place, from the root down.
	Path []Hash `json:"path"`
}

// SetLeaf is an entry as the set's tree sees it.
type SetLeaf struct {
	// Key is the hash of the entry's subject, and Value that of the rest.
	Key   Hash `json:"key"`
	Value Hash `json:"value"`
}
