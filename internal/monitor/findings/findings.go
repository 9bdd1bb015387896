// Package findings stores a monitor's findings: the things that a person should
// look at, such as a fork of the log or an agent acting outside its scope.
//
// Findings are kept in the monitor's index, numbered from 1 in the order in which
// they were raised. The checks call [Raise]. The HTTP API and the webhook read the
// list with [From], and [Of] returns the findings about one leaf. Neither
// quotes a withheld entry. [For] says what a caller who is limited to some issuers may read.
package findings

import (
	"iter"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
)

var (
	// byNumber maps a finding's number to the finding.
	byNumber = index.NewTable[api.Finding](index.Findings)
	// byLeaf maps a leaf's index, then a hash of the code and the detail, to a finding's number.
	byLeaf = index.NewTable[uint64](index.FindingsByLeaf)
	// count has one row: the number of findings.
	count = index.NewTable[uint64](index.FindingCount)
)

// Raise stores a finding under the next number. It does nothing if one with the
// same Index, Code and Detail is stored already.
func Raise(tx *index.Tx, f api.Finding) {
	key := index.NumberKey(f.Index).Text(string(f.Code) + " " + f.Detail)
	if byLeaf.Has(tx, key) {
		return
	}
	f.Number = Count(tx) + 1
	count.Put(tx, nil, f.Number)
	byLeaf.Put(tx, key, f.Number)
	byNumber.Put(tx, index.NumberKey(f.Number), f)
}

// Count returns how many findings there are, which is the last one's number.
func Count(tx *index.Tx) uint64 {
	n, _ := count.Get(tx, nil)
	return n
}

// From yields the findings in order, starting with the given number.
func From(tx *index.Tx, number uint64) iter.Seq[api.Finding] {
	return func(yield func(api.Finding) bool) {
		for _, f := range byNumber.Scan(tx, nil, index.NumberKey(number)) {
			if !yield(withoutWithheld(tx, f)) {
				return
			}
		}
	}
}

// Of returns the findings about one leaf.
func Of(tx *index.Tx, at uint64) []api.Finding {
	all := stored(tx, at)
	for i, f := range all {
		all[i] = withoutWithheld(tx, f)
	}
	return all
}

func stored(tx *index.Tx, at uint64) (all []api.Finding) {
	for _, number := range byLeaf.Scan(tx, index.NumberKey(at), nil) {
		f, _ := byNumber.Get(tx, index.NumberKey(number))
		all = append(all, f)
	}
	return all
}
