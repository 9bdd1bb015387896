package auditor

import (
	"math"
	"slices"
	"strconv"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

const (
	// maxNeighbours limits the records before its subject that a sequence has, and those after it.
	maxNeighbours = 20
	// maxDecisionsScanned limits the work that strangers can cause by reusing an action_id.
	maxDecisionsScanned = 1000
)

// Scopes in firstUses. hashScope finds a record by a hash of it, and forkScope the second
// record that names a predecessor, by the index of the first.
const hashScope, forkScope = "hash ", "fork "

// successorScope finds the first record by a key that names a predecessor. A fork counts
// only within one key, or a stranger could blame a signer by naming a record first.
func successorScope(key api.Hash) string { return "successor " + string(key[:]) }

func (r *reader) firstUse(scope, name string) (uint64, bool) {
	return firstUses.Get(r.tx, index.Key{}.Text(scope+name))
}

// linkToPrevious records the hashes of an Acta receipt or a DRP action entry, and the one
// by which it names its predecessor. It fills in those parts of its row.
func (u *leafUpdate) linkToPrevious(o ledger.Outcome, row *node) {
	for _, hash := range judge.Hashes(o.Statement.Statement) {
		u.recordUse(hashScope, hash, row.First)
	}
	row.Previous = judge.Previous(o.Statement.Statement)
	if row.Previous == "" || row.First != o.Index {
		return
	}
	scope := successorScope(o.Statement.Identity().SignerKeyHash)
	row.SamePrevious = u.recordUse(scope, row.Previous, row.First)
	// A record can have several hashes, so it also goes by its index.
	if at, logged := u.firstUse(hashScope, row.Previous); logged {
		row.SamePrevious = max(row.SamePrevious, u.recordUse("index "+scope, strconv.FormatUint(at, 10), row.First))
	}
	if row.SamePrevious != 0 {
		u.recordUse(forkScope, strconv.FormatUint(row.SamePrevious, 10), row.First)
	}
}

// addDecision stores a newly logged Acta receipt or MAP decision.
func (u *leafUpdate) addDecision(o ledger.Outcome) {
	row := node{First: u.firstEncoding(o), Issuers: o.Signer.Issuers, InSequence: true}
	u.linkToPrevious(o, &row)
	if row.First != o.Index {
		return
	}
	place := row.place(o.Index)
	ruling := judge.Decision(o.Statement.Statement, place)
	row.OwnRank = rankPermit
	if ruling.Verdict == api.VerdictUndecided {
		row.OwnRank = rankUndecided
	}
	nodes.Put(u.tx, index.NumberKey(o.Index), row)
	u.raiseFindings(&judge.Statement{Verified: o.Statement, Place: place}, ruling)
}

// previousMissing reports whether a node names a predecessor that is not among the log's
// first leaves. It is looked up each time, since the predecessor may be logged later.
func (r *reader) previousMissing(row node, size uint64) bool {
	if row.Previous == "" {
		return false
	}
	at, logged := r.firstUse(hashScope, row.Previous)
	return !logged || at >= size
}

// IsPredecessorMissing reports whether the record at an index names a predecessor that is not in the log.
func IsPredecessorMissing(tx *index.Tx, at uint64) bool {
	row, _ := nodes.Get(tx, index.NumberKey(at))
	return (&reader{tx: tx}).previousMissing(row, math.MaxUint64)
}

// markGaps notes which of a story's records have a missing predecessor.
func (c *collector) markGaps() {
	for i, place := range c.Outline.Places {
		c.Outline.Places[i].PreviousMissing = IsPredecessorMissing(c.tx, place.Index)
	}
}

// addSequence puts an Acta receipt or a MAP decision into the outline, with the records around it.
func (c *collector) addSequence(subject uint64, v statement.Verified) {
	indexes := c.receiptsAround(subject, v)
	if v.Kind == api.KindMAPDecision {
		indexes = c.decisionsOnAction(subject, v)
	}
	for _, at := range indexes {
		row, _ := nodes.Get(c.tx, index.NumberKey(at))
		c.Outline.Places = append(c.Outline.Places, row.place(at))
	}
	c.SameID = slices.DeleteFunc(c.SameID, func(at uint64) bool { return slices.Contains(indexes, at) })
}

// receiptsAround returns part of an Acta chain in its own order. A receipt that forks the
// chain comes after the one whose predecessor it shares.
func (c *collector) receiptsAround(subject uint64, v statement.Verified) []uint64 {
	chain := []uint64{subject}
	usable := func(at uint64, found bool) bool {
		row, _ := nodes.Get(c.tx, index.NumberKey(at))
		return found && row.InSequence && !c.isHidden(at) && !slices.Contains(chain, at)
	}
	for range maxNeighbours {
		row, _ := nodes.Get(c.tx, index.NumberKey(chain[0]))
		before, found := c.firstUse(hashScope, row.Previous)
		if !usable(before, found) {
			break
		}
		chain = slices.Insert(chain, 0, before)
	}
	for range maxNeighbours {
		length := len(chain)
		for _, hash := range judge.Hashes(v.Statement) {
			if after, found := c.firstUse(successorScope(v.Identity().SignerKeyHash), hash); len(chain) == length && usable(after, found) {
				chain = append(chain, after)
			}
		}
		if len(chain) == length {
			break
		}
		if v = c.leaf(chain[length]); c.err != nil {
			return nil
		}
	}
	for i := len(chain) - 1; i >= 0; i-- {
		row, _ := nodes.Get(c.tx, index.NumberKey(chain[i]))
		if later, found := c.firstUse(forkScope, strconv.FormatUint(chain[i], 10)); usable(later, found) {
			chain = slices.Insert(chain, i+1, later)
		}
		if usable(row.SamePrevious, row.SamePrevious != 0) {
			chain = slices.Insert(chain, i, row.SamePrevious)
		}
	}
	return chain
}

// decisionsOnAction returns the MAP decisions that share the subject's action_id and an issuer, in the log's order.
func (c *collector) decisionsOnAction(subject uint64, v statement.Verified) []uint64 {
	own, _ := nodes.Get(c.tx, index.NumberKey(subject))
	indexes, scanned := []uint64{subject}, 0
	for at := range catalog.Named(c.tx, v.Aliases[0], 0) {
		scanned++
		if scanned > maxDecisionsScanned || len(indexes) > 2*maxNeighbours {
			break
		}
		row, _ := nodes.Get(c.tx, index.NumberKey(at))
		if at == subject || !row.InSequence || c.isHidden(at) || !shareIssuer(own.Issuers, row.Issuers) {
			continue
		}
		if other := c.leaf(at); c.err == nil && other.Kind == v.Kind && slices.Equal(other.Aliases, v.Aliases) {
			indexes = append(indexes, at)
		}
	}
	slices.Sort(indexes)
	return indexes
}
