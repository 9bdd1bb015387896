// Package search indexes a log's statements by agent, capability, key, time and
// other fields, and counts permits and denials over time. docs/search.md describes
// the queries.
//
// The monitor calls [Record] and [RecordRevoked] for each leaf that it replays.
// [Find], [TrendsOf] and the other Find functions answer queries, each for a
// [ledger.Audience]. A statement that is withheld loses its row, and so is in no answer.
//
// # Storage
//
// All tables are in the monitor's index. Recording a statement writes one row, keyed
// by its leaf index, which is cheap because the keys only grow.
//
// Leaves are grouped into blocks of 1,024. Once a time stamp covers a whole block,
// every time in it is known, and the block is sealed. Sealing writes:
//
//   - a posting for each value that occurs: a bitmap of the leaves that have it;
//   - two columns, of the signers' times and of the log's times;
//   - the updated counts for trends.
//
// A query reads the unsealed rows at the end of the log one by one, and searches
// the sealed blocks by intersecting their bitmaps.
package search

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

var (
	// rows maps a leaf index to the searchable fields of an admitted, signed statement.
	rows = index.NewTable[row](index.SearchRows)
	// stampTimes maps the size of a stamped tree to the stamp's time.
	stampTimes = index.NewTable[millis](index.SearchStampTimes)
)

// millis is a Unix time in milliseconds. Zero means that there is none.
type millis int64

// millisOf converts a time. A signer can write any date, so one that is before 1970
// or too late for JSON to encode is treated as absent.
func millisOf(t time.Time) millis {
	if t.Year() < 1970 || t.Year() > 9998 {
		return 0
	}
	return millis(t.UnixMilli())
}

func (m millis) time() time.Time {
	if m == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(m)).UTC()
}

// A row holds the searchable fields of one statement. It is stored as an array, so
// the order of the fields is fixed.
type row struct {
	_            struct{} `cbor:",toarray"`
	Kind         api.Kind
	ID           string
	Claimed      millis // the time that the signer wrote, if any
	Issuers      []string
	KeyID        string
	Key          api.Hash
	Agent        string
	Session      string
	Capabilities []string
	Outcome      string
	Reason       string
	// Reencoded is set if the same statement was logged earlier in another encoding.
	// Anyone can log such a copy, so it is left out of the counts.
	Reencoded bool
}

// An entry is a row with its leaf index and the log's time for it, which is zero
// until a stamp covers it.
type entry struct {
	row
	index  uint64
	logged millis
}

// time returns the signer's own time, or the log's if the statement has none.
func (e *entry) time() millis { return cmp.Or(e.Claimed, e.logged) }

func (e *entry) summary() api.Summary {
	return api.Summary{
		Index: e.index, Kind: e.Kind, ID: e.ID, Time: e.time().time(), Logged: e.logged.time(),
		Issuers: e.Issuers, KeyID: e.KeyID, SignerKeyHash: e.Key,
		Agent: e.Agent, Session: e.Session, Capabilities: e.Capabilities, Outcome: e.Outcome, Reason: e.Reason,
	}
}

// isDecision reports whether the row counts as a permit or a denial.
func (r *row) isDecision() bool {
	return !r.Reencoded && (r.Outcome == api.OutcomePermit || r.Outcome == api.OutcomeDeny)
}

// owner returns the row's issuers as one text. Counts are kept for each owner, so
// that a statement with several issuers is in only one.
func (r *row) owner() string { return strings.Join(r.Issuers, "\x00") }

// newestFirst inverts an index or a block number for use in a key, so that a forward
// scan goes from new to old. Applying it again gives the number back.
func newestFirst(n uint64) uint64 { return math.MaxUint64 - n }

// Record indexes one leaf. It must be called inside the index update that replays the leaf.
func Record(tx *index.Tx, o ledger.Outcome) {
	switch {
	case o.Verdict != ledger.Admitted:
		// Only admitted leaves are indexed.
	case len(o.Statement.Keys) > 0: // A signed statement.
		r := rowOf(o)
		rows.Put(tx, index.NumberKey(o.Index), r)
		recordDenial(tx, o.Index, r)
		for _, at := range o.Withheld {
			withhold(tx, at, o.Index)
		}
	case o.Stamp != nil && o.Stamp.Kind == api.KindStamp && o.Stamp.From < o.Stamp.Head.Size:
		// The stamp covers leaves that no earlier one did. Seal each block that it completes.
		stampTimes.Put(tx, index.NumberKey(o.Stamp.Head.Size), millisOf(o.Stamp.Time))
		for block := o.Stamp.From / blockSize; block < o.Stamp.Head.Size/blockSize; block++ {
			entries := readEntries(tx, block*blockSize, (block+1)*blockSize)
			sealBlock(tx, block, entries)
			addToTrends(tx, (block+1)*blockSize, entries)
		}
	}
}

func rowOf(o ledger.Outcome) row {
	s, id := o.Statement, o.Statement.Identity()
	r := row{
		Kind: s.Kind, ID: s.ID, Claimed: millisOf(s.Time), Issuers: o.Signer.Issuers, KeyID: s.Signatures[0].KeyID, Key: id.SignerKeyHash,
		Agent: s.Facts.Agent, Session: s.Facts.Session, Capabilities: s.Facts.Capabilities, Outcome: normalizeOutcome(s.Facts.Outcome), Reason: s.Facts.Reason,
		Reencoded: o.Reencoded,
	}
	// DRP's SDKs log only the calls that went ahead, and write no decision.
	if s.Kind == api.KindDRPAction {
		r.Outcome = cmp.Or(r.Outcome, api.OutcomePermit)
	}
	return r
}

// normalizeOutcome maps each format's word for a decision to "permit" or "deny".
// Any other word is only put in lower case.
func normalizeOutcome(word string) string {
	word = strings.ToLower(word)
	switch word {
	case "allow":
		return api.OutcomePermit
	case "block", "require_approval":
		return api.OutcomeDeny
	}
	return word
}

// readEntries returns the statements at the indexes [from, to), in the log's order.
func readEntries(tx *index.Tx, from, to uint64) []entry {
	entries := make([]entry, 0, to-from)
	for key, r := range rows.Scan(tx, nil, index.NumberKey(from)) {
		if key.LastNumber() >= to {
			break
		}
		entries = append(entries, entry{row: r, index: key.LastNumber()})
	}
	// An entry's time is that of the first stamp whose tree size exceeds its index.
	undated := entries
	for key, logged := range stampTimes.Scan(tx, nil, index.NumberKey(from+1)) {
		for ; len(undated) > 0 && undated[0].index < key.LastNumber(); undated = undated[1:] {
			undated[0].logged = logged
		}
		if len(undated) == 0 {
			break
		}
	}
	return slices.Clip(entries)
}

// SummaryOf describes the leaf at an index, if it is an admitted statement.
func SummaryOf(tx *index.Tx, at uint64) (api.Summary, bool) {
	found := readEntries(tx, at, at+1)
	if len(found) == 0 {
		return api.Summary{}, false
	}
	return found[0].summary(), true
}
