package findings

import (
	"slices"
	"strings"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

var (
	// sources maps the index of a statement that has findings to what those may quote.
	sources = index.NewTable[sourcesRow](index.FindingSources)
	// issuerCounts has a row for each set of issuers under which a statement has findings.
	issuerCounts = index.NewTable[issuerCount](index.FindingCountsByIssuer)
)

// Source is a statement that a finding's detail may quote.
type Source struct {
	Index   uint64
	Issuers []string
}

type sourcesRow struct {
	// Chain holds the statement itself, and then its ancestors.
	Chain []Source
	// Counted is how many of its findings issuerCounts includes.
	Counted uint64
}

type issuerCount struct {
	Issuers []string
	Count   uint64
}

// SetSources records what the findings about a statement may quote: chain holds the
// statement, and then its ancestors. Call it after raising them. Without it, a
// finding is served only to callers who are not limited to some issuers.
func SetSources(tx *index.Tx, chain []Source) {
	own := chain[0]
	old, _ := sources.Get(tx, index.NumberKey(own.Index))
	row := sourcesRow{Chain: chain}
	for _, f := range stored(tx, own.Index) {
		if f.ID != "" {
			row.Counted++
		}
	}
	sources.Put(tx, index.NumberKey(own.Index), row)
	key := index.Key{}.Text(strings.Join(own.Issuers, "\x00"))
	total, _ := issuerCounts.Get(tx, key)
	issuerCounts.Put(tx, key, issuerCount{own.Issuers, total.Count + row.Counted - old.Counted})
}

// CountFor returns how many findings an audience may read.
func CountFor(tx *index.Tx, audience ledger.Audience) (n uint64) {
	if len(audience) == 0 {
		return Count(tx)
	}
	for _, row := range issuerCounts.Scan(tx, nil, nil) {
		if audience.Includes(row.Issuers) {
			n += row.Count
		}
	}
	return n
}

// For returns a finding as an audience may read it, or false if it is not about one of the audience's statements.
func For(tx *index.Tx, audience ledger.Audience, f api.Finding) (api.Finding, bool) {
	if len(audience) == 0 {
		return f, true
	}
	row, found := sources.Get(tx, index.NumberKey(f.Index))
	if !found || isAboutTheLog(f) || !audience.Includes(row.Chain[0].Issuers) {
		return api.Finding{}, false
	}
	if slices.ContainsFunc(row.Chain, func(s Source) bool { return !audience.Includes(s.Issuers) }) {
		f.Detail = "The details are left out, since they may quote another issuer's statement."
	}
	return f, true
}

// isAboutTheLog reports a finding that only shares its index with a statement, and quotes none.
func isAboutTheLog(f api.Finding) bool {
	return slices.Contains([]api.FindingCode{api.FindingFork, api.FindingWrongTime, api.FindingDamagedLeaf, api.FindingTimeBackwards, api.FindingClockSkew}, f.Code)
}

// withoutWithheld takes out of a finding all that may quote a withheld entry.
func withoutWithheld(tx *index.Tx, f api.Finding) api.Finding {
	if isAboutTheLog(f) {
		return f
	}
	isWithheld := func(s Source) bool {
		_, withheld := ledger.WithholdingOf(tx, s.Index)
		return withheld
	}
	if isWithheld(Source{Index: f.Index}) {
		f.ID, f.Detail = "", "The entry is withheld, and so are the details."
	} else if row, _ := sources.Get(tx, index.NumberKey(f.Index)); slices.ContainsFunc(row.Chain, isWithheld) {
		f.Detail = "The details are left out, since they may quote a withheld entry."
	}
	return f
}
