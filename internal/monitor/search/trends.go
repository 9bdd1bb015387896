package search

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

const (
	// maxNames limits the agents, and the reasons, that one bucket counts separately.
	maxNames = 64
	// maxNameRunes limits the length of a name in a bucket. A reason can be a whole paragraph.
	maxNameRunes = 200
	// maxNamesShown limits the agents, and the reasons, in an answer.
	maxNamesShown = 20
)

// buckets is keyed by a step's length in milliseconds, then its start. The one with
// length zero counts the whole log. Each is followed by its parts, one for each owner.
var buckets = index.NewTable[bucket](index.TrendBuckets)

// Steps are the intervals by which outcomes are counted, under their names in a query.
var Steps = map[string]time.Duration{"minute": time.Minute, "hour": time.Hour, "day": 24 * time.Hour}

// Counts is a number of permits and of denials. Its JSON names are also stored in the index.
type Counts struct {
	Permits uint64 `json:"permits"`
	Denials uint64 `json:"denials"`
}

func (t Counts) plus(other Counts) Counts {
	return Counts{t.Permits + other.Permits, t.Denials + other.Denials}
}

// Trends counts permits and denials in consecutive intervals, by [api.Summary.Time].
type Trends struct {
	// Size is the number of leaves that are certain to be counted.
	Size uint64 `json:"size"`
	// Total is the sum of Steps, and AllTime the count for the whole log.
	Total   Counts `json:"total"`
	AllTime Counts `json:"all_time"`
	Steps   []Step `json:"steps"`
	// Agents are the most often denied agents, and Reasons the most common reasons.
	Agents  []NamedCounts `json:"agents"`
	Reasons []NamedCounts `json:"reasons"`
}

// Step is the counts for one interval.
type Step struct {
	Start time.Time `json:"start"`
	Counts
}

// NamedCounts is the counts for one agent or one reason. A long name is abbreviated,
// in a way that a search accepts.
type NamedCounts struct {
	Name string `json:"name"`
	Counts
}

// A bucket holds the counts for one interval. It is stored as an array, so the order
// of the fields is fixed.
type bucket struct {
	_ struct{} `cbor:",toarray"`
	// Through is the tree size up to which leaves have been counted.
	Through         uint64
	Counts          Counts
	Agents, Reasons countsByName
	// Issuers are the owner's, in a part of a bucket.
	Issuers []string
}

// countsByName maps an agent or a reason to its permits and its denials, in that order.
type countsByName map[string][2]uint64

func (s countsByName) add(name string, t Counts) {
	s[name] = [2]uint64{s[name][0] + t.Permits, s[name][1] + t.Denials}
}

func (s countsByName) merge(other countsByName) {
	for name, n := range other {
		s.add(name, Counts{n[0], n[1]})
	}
}

// subtract stops at zero, since a name may have been trimmed, and drops a name that reaches it.
func (s countsByName) subtract(other countsByName) {
	for name, n := range other {
		s[name] = [2]uint64{s[name][0] - min(s[name][0], n[0]), s[name][1] - min(s[name][1], n[1])}
		if s[name] == [2]uint64{} {
			delete(s, name)
		}
	}
}

// ranked sorts by denials, then by permits, so that many busy but harmless agents
// cannot push a denied one off the list.
func (s countsByName) ranked() []NamedCounts {
	list := make([]NamedCounts, 0, len(s))
	for name, n := range s {
		list = append(list, NamedCounts{name, Counts{n[0], n[1]}})
	}
	slices.SortFunc(list, func(a, b NamedCounts) int {
		return cmp.Or(cmp.Compare(b.Denials, a.Denials), cmp.Compare(b.Permits, a.Permits), cmp.Compare(a.Name, b.Name))
	})
	return list
}

// trim drops all but the maxNames highest-ranked names.
func (s countsByName) trim() {
	if len(s) > maxNames {
		for _, dropped := range s.ranked()[maxNames:] {
			delete(s, dropped.Name)
		}
	}
}

// A bucketID is the length and the start of a bucket's interval. For the part of a
// bucket that counts one owner's statements, it also has that owner.
type bucketID struct {
	step, start millis
	owner       string
}

// bucketFor returns the interval of the length step that contains t.
func bucketFor(step time.Duration, t millis) bucketID {
	length := millis(step.Milliseconds())
	return bucketID{step: length, start: t - t%length}
}

func (s bucketID) key() index.Key {
	key := index.NumberKey(uint64(s.step)).Number(uint64(s.start))
	if s.owner != "" {
		return key.Text(s.owner)
	}
	return key
}

// bucketsOf returns every bucket, and every part of one, that counts an entry.
func bucketsOf(e *entry) []bucketID {
	ids := []bucketID{{}}
	for _, step := range Steps {
		ids = append(ids, bucketFor(step, e.time()))
	}
	if owner := e.owner(); owner != "" {
		for _, whole := range ids {
			ids = append(ids, bucketID{whole.step, whole.start, owner})
		}
	}
	return ids
}

func newBucket() *bucket { return &bucket{Agents: countsByName{}, Reasons: countsByName{}} }

func (s bucketID) load(tx *index.Tx) *bucket {
	if b, found := buckets.Get(tx, s.key()); found {
		return &b
	}
	return newBucket()
}

// loadFor returns the sum of the bucket's parts that an audience may read.
func (s bucketID) loadFor(tx *index.Tx, audience ledger.Audience) *bucket {
	if len(audience) == 0 {
		return s.load(tx)
	}
	sum := newBucket()
	for _, part := range buckets.Scan(tx, s.key(), nil) {
		if audience.Includes(part.Issuers) {
			sum.Through, sum.Counts = max(sum.Through, part.Through), sum.Counts.plus(part.Counts)
			sum.Agents.merge(part.Agents)
			sum.Reasons.merge(part.Reasons)
		}
	}
	return sum
}

// add counts an entry, unless the bucket already includes it. That happens when a block
// is sealed during a query, which then finds the block's counts in the stored bucket.
func (b *bucket) add(e *entry) {
	var t Counts
	switch {
	case e.Reencoded || e.index < b.Through:
		return
	case e.Outcome == api.OutcomePermit:
		t.Permits = 1
	case e.Outcome == api.OutcomeDeny:
		t.Denials = 1
		b.Reasons.add(countedName(e.Reason), t)
	default:
		return
	}
	b.Counts = b.Counts.plus(t)
	b.Agents.add(countedName(e.Agent), t)
}

// countedName returns the name under which an agent or a reason is counted.
func countedName(name string) string { return cmp.Or(abbreviation(name), name) }

// abbreviation returns both ends of a long name, and a digest that tells it from any
// other with those ends. It returns "" for a name that is short enough as it is.
func abbreviation(name string) string {
	if len(name) <= maxNameRunes || utf8.RuneCountInString(name) <= maxNameRunes {
		return ""
	}
	runes, digest := []rune(name), sha256.Sum256([]byte(name))
	const head, tail = maxNameRunes / 2, maxNameRunes / 4
	return fmt.Sprintf("%s…%s #%x", string(runes[:head]), string(runes[len(runes)-tail:]), digest[:16])
}

// addToTrends adds the entries of a block, which ends at the tree size through, to the
// stored buckets of every step.
func addToTrends(tx *index.Tx, through uint64, entries []entry) {
	touched := map[bucketID]*bucket{}
	for i := range entries {
		if entries[i].Outcome == "" {
			continue
		}
		for _, s := range bucketsOf(&entries[i]) {
			if touched[s] == nil {
				touched[s] = s.load(tx)
			}
			if s.owner != "" {
				touched[s].Issuers = entries[i].Issuers
			}
			touched[s].add(&entries[i])
		}
	}
	for s, b := range touched {
		b.Through = through
		b.Agents.trim()
		b.Reasons.trim()
		buckets.Put(tx, s.key(), *b)
	}
}

// removeFromTrends undoes [addToTrends] for one entry.
func removeFromTrends(tx *index.Tx, e *entry) {
	own := newBucket()
	own.add(e)
	if own.Counts == (Counts{}) {
		return
	}
	for _, s := range bucketsOf(e) {
		b := s.load(tx)
		b.Counts = Counts{b.Counts.Permits - own.Counts.Permits, b.Counts.Denials - own.Counts.Denials}
		b.Agents.subtract(own.Agents)
		b.Reasons.subtract(own.Reasons)
		buckets.Put(tx, s.key(), *b)
	}
}

// TrendsOf returns the counts for n intervals of the length step, ending with the one
// that contains the time last. The step must be one of [Steps].
func TrendsOf(tx *index.Tx, audience ledger.Audience, state ledger.State, step time.Duration, n int, last time.Time) Trends {
	ids, window := make([]bucketID, n), map[bucketID]*bucket{}
	for i := range ids {
		ids[i] = bucketFor(step, millis(last.Add(-time.Duration(n-1-i)*step).UnixMilli()))
		window[ids[i]] = ids[i].loadFor(tx, audience)
	}
	allTime := bucketID{}.loadFor(tx, audience)
	// The stored buckets cover only sealed blocks. Add the stamped entries after those.
	unsealed := readEntries(tx, state.Stamped-state.Stamped%blockSize, state.Stamped)
	unsealed = slices.DeleteFunc(unsealed, func(e entry) bool { return !audience.Includes(e.Issuers) })
	for i := range unsealed {
		allTime.add(&unsealed[i])
		if b := window[bucketFor(step, unsealed[i].time())]; b != nil {
			b.add(&unsealed[i])
		}
	}
	trends, sum := Trends{Size: state.Stamped, AllTime: allTime.Counts}, newBucket()
	for _, s := range ids {
		trends.Steps = append(trends.Steps, Step{time.UnixMilli(int64(s.start)).UTC(), window[s].Counts})
		trends.Total = trends.Total.plus(window[s].Counts)
		sum.Agents.merge(window[s].Agents)
		sum.Reasons.merge(window[s].Reasons)
	}
	trends.Agents = sum.Agents.ranked()[:min(len(sum.Agents), maxNamesShown)]
	trends.Reasons = sum.Reasons.ranked()[:min(len(sum.Reasons), maxNamesShown)]
	return trends
}
