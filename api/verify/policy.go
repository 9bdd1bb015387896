package verify

import (
	"errors"
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
)

// Follow checks a log's changes, from leaf 0 on, and returns a verifier that
// also trusts the receipt keys and time-stamp roots that they brought. Nothing
// is ever dropped, so old anchors go on verifying.
//
// The last change must be proved to be in the log, where monitors see it.
// Otherwise a key that was an admin's once could branch off from its own day.
func (v *Verifier) Follow(changes []api.PolicyChange) (*Verifier, error) {
	if len(changes) == 0 {
		return nil, errors.New("the chain of policy changes is empty")
	}
	trust := v.trust
	var admins []jwk.Key
	var previous api.Hash
	for i, logged := range changes {
		verified, change, err := openChange(logged.Statement)
		if err != nil {
			return nil, fmt.Errorf("the change at index %d: %w", logged.Index, err)
		}
		leafHash := api.LeafHash(verified.Leaf)
		switch {
		case i == 0 && leafHash != trust.PolicyHash:
			return nil, errors.New("the log's first policy is not the one in the trust file")
		case change.Origin != trust.Origin || change.Previous != previous:
			return nil, fmt.Errorf("the change at index %d does not follow the one before it", logged.Index)
		case i > 0 && !slices.ContainsFunc(admins, func(admin jwk.Key) bool { return admin.Hash() == verified.Keys[0].Hash() }):
			return nil, fmt.Errorf("the change at index %d is not signed by an admin key", logged.Index)
		}
		if change.Policy != nil {
			admins, trust.LogKeys = change.Policy.AdminKeys.Keys, trust.With(change.Policy.LogKeys)
		}
		previous = leafHash
	}
	last := changes[len(changes)-1]
	if head, err := v.Checkpoint(last.Checkpoint); err != nil || !last.InclusionProof.ProvesInclusion(previous, last.Index, head) {
		return nil, fmt.Errorf("the change at index %d is not proved to be in the log", last.Index)
	}
	return New(trust)
}

func openChange(leaf []byte) (statement.Verified, record.Change, error) {
	change, err := record.ParseChange(leaf)
	if err != nil {
		return statement.Verified{}, change, err
	}
	s, err := statement.Parse(leaf)
	if err != nil {
		return statement.Verified{}, change, err
	}
	verified, err := statement.Verify(s, func(string) []jwk.Key { return nil })
	return verified, change, err
}
