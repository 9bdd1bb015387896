package ledger

import (
	"crypto/sha256"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/index/catalog"
	"github.com/receiptlog/receiptlog/internal/registry"
	"github.com/receiptlog/receiptlog/internal/revocation"
)

var (
	// By index: each leaf that is void or invalid.
	refusals = index.NewTable[refusal](index.RefusedLeaves)
	// By the SHA-256 of a COSE statement's leaf.
	digests = index.NewTable[digestPair](index.SCITTDigests)
)

type refusal struct {
	Verdict Verdict
	Reason  string
}

// digestPair holds the index of a COSE statement, and that of the leaf with its digest.
// SCITT verifiers expect a receipt for the digest, so each statement is logged both ways.
type digestPair struct {
	Statement uint64
	// Digest is zero until that leaf has come.
	Digest uint64
	Void   bool
}

// applier applies leaves inside one update.
type applier struct {
	*Ledger
	tx    *index.Tx
	state *State
}

// apply judges a leaf and records its effect. An error is a failure of storage, never a verdict on the leaf.
func (s *applier) apply(r *parsedLeaf) (err error) {
	if r.Problem != nil {
		r.Statement, r.Problem = s.VerifyLeaf(r.Leaf)
	}
	// The rules are those in force at this index, which reading ahead cannot know.
	if r.Problem == nil {
		r.Problem = s.checkRules(r.Statement.Statement)
	}
	r.First = r.Index
	switch {
	case r.Problem != nil:
		r.Verdict = Invalid
	case r.Statement.Kind != api.KindPolicy && s.Current().Head.IsZero():
		r.Verdict, r.Problem = Invalid, api.Problemf(api.CodeInvalidStatement, "a log starts with its policy")
	case isStamp(r.Statement.Kind):
		s.applyStamp(r)
	case r.Statement.Kind == api.KindSCITTDigest:
		s.applyDigest(&r.Outcome)
	default:
		err = s.applyStatement(&r.Outcome)
	}
	if err != nil {
		return err
	}
	if r.Problem != nil {
		refusals.Put(s.tx, index.NumberKey(r.Index), refusal{r.Verdict, r.Problem.Error()})
	}
	r.Rules = s.Current().Policy.Rules
	if s.Follow == nil {
		return nil
	}
	if err := r.parseForFollow(); err != nil {
		return err
	}
	return s.Follow(s.tx, r.Outcome)
}

func (s *applier) applyStatement(o *Outcome) error {
	known, _ := catalog.Find(s.tx, o.Statement.Identity())
	if first, repeat := catalog.IndexOf(s.tx, known, o.Statement, o.LeafHash); repeat {
		o.Verdict, o.First = Repeat, first
		return nil
	}
	o.Signer, o.Problem = s.admit(s.tx, s.state, o.Index, o.Statement, known)
	if o.Problem != nil && api.CodeOf(o.Problem) == "" {
		return o.Problem
	}
	if o.Statement.Kind == api.KindSCITTStatement {
		digests.Put(s.tx, index.Key{}.Hash(sha256.Sum256(o.Leaf)), digestPair{Statement: o.Index, Void: o.Problem != nil})
	}
	if o.Problem != nil {
		o.Verdict = Invalid
		if s.registry.CouldHaveAdmitted(o.Statement, api.CodeOf(o.Problem)) {
			o.Verdict = Void
		}
		return nil
	}
	o.Reencoded = len(known.Encodings) > 0
	if !o.Reencoded {
		known.Issuers = o.Signer.Issuers
	}
	catalog.Add(s.tx, known, o.Statement, catalog.Encoding{LeafHash: o.LeafHash, Index: o.Index})
	recordForAdmission(s.tx, o)
	s.state.NeedsStamp = o.Index + 1
	if len(o.Signer.Roots) > 0 {
		for _, issuer := range o.Signer.Issuers {
			revocation.SetIssuer(s.tx, o.Statement.Identity().SignerKeyHash, issuer)
		}
	}
	if revocation.CanRevoke(o.Statement.Statement) {
		s.state.RevocationVersion++
	}
	if isChange(o.Statement.Kind) {
		return s.applyChange(o)
	}
	if o.Statement.Kind == api.KindWithholding {
		return s.applyWithholding(o)
	}
	if o.Statement.Kind == api.KindCarryover {
		return s.applyCarryover(o)
	}
	if o.Statement.Revocation != nil {
		o.Revocation = new(revocationIn(o.Index, o.Statement, o.Signer))
		if o.Revocation.Target.OfKey() && revocation.RevokeKey(s.tx, *o.Revocation) {
			o.RevokedKeys = append(o.RevokedKeys, o.Revocation.Target.KeyHash)
			s.state.AdmissionVersion++
		}
	}
	o.Rules = s.Current().Policy.Rules
	revocation.Record(s.tx, o.AsLeaf())
	return nil
}

func (s *applier) applyChange(o *Outcome) error {
	change, err := record.ParseChange(o.Leaf)
	if err == nil {
		err = s.registry.Apply(o.Index, o.Leaf, change)
	}
	if err != nil {
		return err
	}
	changes.Put(s.tx, index.NumberKey(o.Index), o.Leaf)
	s.state.AdmissionVersion++
	for _, terms := range change.Keys {
		key := registry.HashOf(terms)
		revocation.SetIssuer(s.tx, key, terms.Issuer)
		if !s.registry.IsLastAdmin(key, revokedIn(s.tx)) && revocation.ApplyPending(s.tx, o.Index, key, terms.Issuer) {
			o.RevokedKeys = append(o.RevokedKeys, key)
		}
	}
	return nil
}

func (s *applier) applyDigest(o *Outcome) {
	key := index.Key{}.Hash(api.Hash(o.Leaf))
	switch pair, found := digests.Get(s.tx, key); {
	case !found:
		o.Verdict, o.Problem = Invalid, api.Problemf(api.CodeInvalidStatement, "no earlier leaf holds the statement that has this digest")
	case pair.Digest != 0:
		o.Verdict, o.First = Repeat, pair.Digest
	case pair.Void:
		o.Verdict, o.Problem = Void, api.Problemf(api.CodeInvalidStatement, "the statement that has this digest, at index %d, has no effect", pair.Statement)
	default:
		pair.Digest, s.state.NeedsStamp = o.Index, o.Index+1
		digests.Put(s.tx, key, pair)
	}
}

func isChange(kind api.Kind) bool {
	return kind == api.KindPolicy || kind == api.KindKeys || kind == api.KindRetirement
}

func isStamp(kind api.Kind) bool { return kind == api.KindStamp || kind == api.KindCountersignature }
