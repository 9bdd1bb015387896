package search

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/statement/signed"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/testkit/scenario"
)

var epoch = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

// model feeds the index as a ledger would, with no signatures to check, and keeps a plain list beside it.
type model struct {
	t      testing.TB
	db     *index.DB
	random *rand.Rand
	keys   []jwk.Key
	state  ledger.State
	all    []api.Summary
	// waiting holds the leaves that the index has not seen.
	waiting []ledger.Outcome
}

func newModel(t testing.TB) *model {
	db, err := index.Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	keys := []jwk.Key{scenario.NewActor("north").Key.Public(), scenario.NewActor("south").Key.Public()}
	return &model{t: t, db: db, random: rand.New(rand.NewPCG(1, 1)), keys: keys}
}

func pick[T any](m *model, from ...T) T { return from[m.random.IntN(len(from))] }

func (m *model) append(o ledger.Outcome) {
	o.Index = m.state.Head.Size
	m.state.Head.Size++
	m.waiting = append(m.waiting, o)
}

// add logs a statement. s.Outcome is the normalized outcome,
// and spelled, if set, the format's own word for it.
func (m *model) add(s api.Summary, spelled string) {
	key := pick(m, m.keys...)
	s.Index, s.KeyID, s.SignerKeyHash = m.state.Head.Size, key.ID, key.Hash()
	s.Kind, s.ID = cmp.Or(s.Kind, api.KindAgentROAAER), cmp.Or(s.ID, fmt.Sprint("id-", s.Index))
	o := ledger.Outcome{Statement: statement.Verified{Keys: []jwk.Key{key}, Statement: &signed.Statement{
		Kind: s.Kind, ID: s.ID, Time: s.Time, Digest: sha256.Sum256(index.NumberKey(s.Index)), Signatures: []signed.Signature{{KeyID: key.ID}},
		Facts: signed.Facts{Agent: s.Agent, Session: s.Session, Capabilities: s.Capabilities, Outcome: cmp.Or(spelled, s.Outcome), Reason: s.Reason},
	}}}
	o.Signer.Issuers = s.Issuers
	m.append(o)
	m.all = append(m.all, s)
}

// addRandom uses few values, some of them in several fields.
func (m *model) addRandom() {
	s := api.Summary{
		Kind: pick(m, api.KindAgentROAAER, api.KindActaReceipt), ID: pick(m, "", "", "", "", "ann"),
		Agent: pick(m, "ann", "bob", "cy", ""), Session: pick(m, "ann", "s1", fmt.Sprint("s", m.random.IntN(2000))),
		Issuers:      pick(m, nil, []string{"acme"}, []string{"acme", "other"}),
		Capabilities: pick(m, nil, []string{"mcp:crm.read"}, []string{"mcp:crm.write", "mcp:mail.read"}, []string{"read"}),
	}
	if m.random.IntN(5) > 0 {
		s.Time = epoch.Add(time.Duration(m.random.IntN(3000)) * time.Minute)
	}
	spelled := pick(m, "", "permit", "ALLOW", "deny", "BLOCK", "STEP_UP")
	s.Outcome = map[string]string{"permit": "permit", "ALLOW": "permit", "deny": "deny", "BLOCK": "deny", "STEP_UP": "step_up"}[spelled]
	if s.Outcome == "deny" {
		s.Reason = pick(m, "scope", "budget", "")
	}
	m.add(s, spelled)
}

// stamp dates the log up to lag leaves before its end.
func (m *model) stamp(lag uint64) {
	size := max(m.state.Stamped, m.state.Head.Size-min(lag, m.state.Head.Size))
	at := epoch.Add(time.Duration(size) * time.Second)
	for i := len(m.all) - 1; i >= 0 && m.all[i].Logged.IsZero(); i-- {
		if s := &m.all[i]; s.Index < size {
			s.Logged, s.Time = at, cmp.Or(s.Time, at)
		}
	}
	m.append(ledger.Outcome{
		Statement: statement.Verified{Statement: &signed.Statement{Kind: api.KindStamp}},
		Stamp:     &ledger.Stamp{Stamp: record.Stamp{Kind: api.KindStamp, Head: api.TreeHead{Size: size}}, From: m.state.Stamped, Time: at},
	})
	m.state.Stamped = size
}

func (m *model) grow(n int) {
	for range n {
		m.addRandom()
		if m.random.IntN(100) == 0 {
			m.stamp(m.random.Uint64N(3))
		}
	}
}

func (m *model) flush() {
	err := m.db.Update(func(tx *index.Tx) error {
		for _, o := range m.waiting {
			if o.Stamp == nil {
				known, _ := catalog.Find(tx, o.Statement.Identity())
				o.Reencoded = len(known.Encodings) > 0
				catalog.Add(tx, known, o.Statement, catalog.Encoding{Index: o.Index})
			}
			Record(tx, o)
		}
		return nil
	})
	m.waiting = nil
	if err != nil {
		m.t.Fatal(err)
	}
}

func ask[T any](m *model, read func(*index.Tx) T) (answer T) {
	m.flush()
	if err := m.db.View(func(tx *index.Tx) error { answer = read(tx); return nil }); err != nil {
		m.t.Fatal(err)
	}
	return answer
}
