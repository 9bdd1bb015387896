// Package judge applies the delegation checks to statements as a log holds
// them: in an order, with times, issuers and revocations.
//
// A monitor and the verifier of an evidence bundle both run this code, which is
// why they reach the same verdict. docs/audit.md gives the rules.
package judge

import (
	"fmt"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/delegation"
)

const (
	// MaxDepth is how far below its root a delegation is followed. One that lies deeper stays unresolved.
	MaxDepth = 64
	// LateAfter is how long after its own date a statement must be logged to be late.
	LateAfter = 10 * time.Minute
)

// Place is what the rest of the log says of a statement. An index of zero means none.
type Place struct {
	Index uint64 `json:"index"`
	// First is the index of its first encoding, since anyone can log another.
	First uint64 `json:"first"`
	// Parent is the index of the delegation that it cites.
	Parent uint64 `json:"parent,omitzero"`
	// Issuers are those under which its signer was admitted.
	Issuers []string `json:"issuers,omitempty"`
	// SameLabel and SameCommitment are the earlier statements whose own it repeats.
	SameLabel      uint64 `json:"same_label,omitzero"`
	SameCommitment uint64 `json:"same_commitment,omitzero"`
	// Below counts the statements that cite it.
	Below api.Tally `json:"below,omitzero"`
}

// Statement is a logged delegation or action.
type Statement struct {
	statement.Verified
	Place
	// Exactly one of these is set.
	Grant  *delegation.Grant
	Action *delegation.Action
}

// Judges reports whether statements of a kind are delegations or actions.
func Judges(kind api.Kind) bool {
	switch kind {
	case api.KindAgentROAEnvelope, api.KindAgentROAARA, api.KindAgentROAAER,
		api.KindDRPReceipt, api.KindDRPSubReceipt, api.KindDRPAction, api.KindDRPBatch:
		return true
	}
	return false
}

// Read parses a statement of a kind that passes [Judges].
func Read(v statement.Verified, place Place) (s *Statement, err error) {
	s = &Statement{Verified: v, Place: place}
	if v.Delegation != nil {
		s.Grant, err = delegation.ParseGrant(v)
	} else {
		s.Action, err = delegation.ParseAction(v)
	}
	return s, err
}

// Cites returns the handle of what the statement claims to be under, and false for a root.
func (s *Statement) Cites() (string, bool) {
	if s.Action != nil {
		return s.Action.Cites, true
	}
	return s.Delegation.Parent, s.Delegation.Parent != ""
}

// Label returns the id that the signer chose, if there is one.
func (s *Statement) Label() string {
	if s.Action != nil {
		return s.Action.Label
	}
	return s.Grant.Label
}

// Commitment returns a DRP receipt's model commitment, if there is one.
func (s *Statement) Commitment() string {
	if s.Action != nil {
		return ""
	}
	return s.Grant.Commitment
}

// byName reports whether only an agent's name ties the statement to its parent.
func (s *Statement) byName() bool {
	return s.Kind == api.KindAgentROAARA || s.Kind == api.KindAgentROAAER
}

// foreign reports whether the statement's signer is a stranger to the names in its parent.
func (s *Statement) foreign(parent *Link) bool {
	return s.byName() && !slices.ContainsFunc(s.Issuers, func(issuer string) bool { return slices.Contains(parent.Issuers, issuer) })
}

// Link is a delegation whose whole chain is known. Nothing that is logged later
// changes it, so it can be cached.
type Link struct {
	*Statement
	// Above is nil for a root, whose Depth is zero.
	Above *Link
	Depth int
	Chain *delegation.Chain
	// Proven reports that the link to Above is.
	Proven bool

	// crossesIssuers and unbound report a doubtful link here or further up: one
	// between issuers in AgentROA, and one without the parent's signature in DRP.
	crossesIssuers, unbound bool
}

// Join puts a delegation below the one that it cites, which is nil for a root.
func Join(above *Link, s *Statement) *Link {
	if above == nil {
		return &Link{Statement: s, Chain: delegation.Start(s.Grant), Proven: true}
	}
	chain := above.Chain.Extend(s.Grant)
	signed, foreign := chain.Hop().Proven, s.foreign(above)
	return &Link{
		Statement: s, Above: above, Depth: above.Depth + 1, Chain: chain, Proven: signed && !foreign,
		crossesIssuers: above.crossesIssuers || foreign, unbound: above.unbound || !signed && !s.byName(),
	}
}

// Handles returns the names by which actions, or else delegations, cite the link.
func (l *Link) Handles(byActions bool) []string {
	if byActions {
		return l.Chain.Handles()
	}
	return l.Delegation.Handles
}

// Ruling is the outcome for one statement.
type Ruling struct {
	Verdict             api.Verdict
	Marks               []api.Mark
	Findings, Undecided []api.Check
	// Unstamped reports that the ruling may change once the log has dated all its leaves.
	Unstamped bool
}

// Has reports whether the ruling has a mark.
func (r Ruling) Has(mark api.Mark) bool { return slices.Contains(r.Marks, mark) }

// Unresolved rules on a statement whose chain is not known.
func Unresolved(s *Statement) Ruling {
	handle, _ := s.Cites()
	r := Ruling{Marks: []api.Mark{api.MarkUnresolved}}
	r.doubt(fmt.Sprintf("It cites %.100q, which does not lead to a logged root within %d hops.", handle, MaxDepth))
	return r.conclude(s)
}

// Delegation rules on the last hop of a chain. Faults further up are not repeated.
func Delegation(log Log, link *Link) Ruling {
	hop := link.Chain.Hop()
	r := Ruling{Findings: checks(hop.Violations), Undecided: checks(hop.Undecided)}
	if !link.Proven {
		r.Marks = append(r.Marks, api.MarkMerelyCites)
	}
	if link.Above != nil {
		if link.foreign(link.Above) {
			r.doubt("It merely cites its parent: their signers have no issuer in common, so the agent's name proves nothing.")
		}
		r.checkRevocation(log, link.Statement, link.Above)
	}
	return r.conclude(link.Statement)
}

// Action rules on an action under the chain that it cites. Windows are held
// against the action's own date, so that history can be uploaded.
func Action(log Log, s *Statement, under *Link) Ruling {
	result := under.Chain.Audit(s.Action, s.Action.At, delegation.Active)
	var r Ruling
	for _, check := range checks(result.Violations) {
		// Anyone can spoil the binding on a copy of a sub-receipt, and a good copy may yet come.
		if under.unbound && check.Code == api.FindingBrokenChain {
			r.Undecided = append(r.Undecided, check)
		} else {
			r.Findings = append(r.Findings, check)
		}
	}
	r.Undecided = append(r.Undecided, checks(result.Undecided)...)
	switch {
	case s.foreign(under):
		r.Marks = append(r.Marks, api.MarkMerelyCites)
		r.doubt("It merely cites the chain: their signers have no issuer in common.")
	case !s.byName() && s.Identity().SignerKeyHash != under.Identity().SignerKeyHash:
		r.Marks = append(r.Marks, api.MarkMerelyCites)
	}
	if under.crossesIssuers {
		r.doubt("The chain is in doubt: a delegation in it has no issuer in common with its parent.")
	}
	if !s.Action.Denied {
		r.checkRevocation(log, s, under)
	}
	return r.conclude(s)
}

func (r *Ruling) doubt(detail string) {
	r.Undecided = append(r.Undecided, api.Check{Code: api.FindingBrokenChain, Detail: detail})
}

// conclude adds the checks that need no chain, and the verdict.
func (r Ruling) conclude(s *Statement) Ruling {
	if s.SameLabel != 0 {
		r.Findings = append(r.Findings, api.Check{
			Code: api.FindingIDReused, Detail: fmt.Sprintf("The same key gave the id %.100q to another statement, entry %d.", s.Label(), s.SameLabel),
		})
	}
	if s.SameCommitment != 0 {
		r.Findings = append(r.Findings, api.Check{
			Code: api.FindingCommitmentReused, Reason: "COMMITMENT_REUSE_VIOLATION",
			Detail: fmt.Sprintf("Another receipt, entry %d, has the same model commitment.", s.SameCommitment),
		})
	}
	switch {
	case len(r.Findings) > 0:
		r.Verdict = api.VerdictViolation
	case s.Action != nil && s.Action.Denied:
		r.Verdict = api.VerdictDenied
	case len(r.Undecided) > 0:
		r.Verdict = api.VerdictUndecided
	default:
		r.Verdict = api.VerdictAuthorized
	}
	return r
}

func checks(violations []delegation.Violation) (all []api.Check) {
	for _, v := range violations {
		all = append(all, api.Check{Code: api.FindingCode(v.Class), Reason: v.Code, Detail: v.Detail})
	}
	return all
}
