package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/transport"
	"github.com/receiptlog/receiptlog/api/verify"
)

// Story returns the story of the first delegation or action that has an id. It
// is the monitor's word: [Monitor.Bundle] proves it. Anyone can use any id, so
// look at the signer, and at Namesakes.
func (m *Monitor) Story(ctx context.Context, id string) (api.Story, error) {
	return transport.JSON[api.Story](ctx, m.server, transport.Request{Path: "/v1/audit", Query: url.Values{"id": {id}}})
}

// StoryAt is [Monitor.Story] for the entry at an index.
func (m *Monitor) StoryAt(ctx context.Context, index uint64) (api.Story, error) {
	return transport.JSON[api.Story](ctx, m.server, transport.Request{Path: "/v1/audit", Query: url.Values{"index": {decimal(index)}}})
}

// Bundle makes the evidence bundle of the entry at an index, from the monitor and
// its log, and verifies it. Give log the monitor's trust file, which pins witnesses.
func (m *Monitor) Bundle(ctx context.Context, log *Client, index uint64) (api.Bundle, verify.Audited, error) {
	bundle, err := transport.JSON[api.Bundle](ctx, m.server, transport.Request{Path: "/v1/audit/bundle", Query: url.Values{"index": {decimal(index)}}})
	if err != nil {
		return api.Bundle{}, verify.Audited{}, err
	}
	source := entrySource{log: log}
	for i, listed := range bundle.Entries {
		if bundle.Entries[i], err = source.entry(ctx, listed.Index); err != nil {
			return api.Bundle{}, verify.Audited{}, fmt.Errorf("entry %d of the log: %w", listed.Index, err)
		}
	}
	// Last, so that the changes hold every key that the anchors needed.
	chain, err := log.Policy(ctx)
	if err != nil {
		return api.Bundle{}, verify.Audited{}, err
	}
	bundle.Changes = chain.Changes
	audited, err := m.verifier.Bundle(bundle)
	if err != nil {
		return api.Bundle{}, verify.Audited{}, fmt.Errorf("the monitor and the log gave a bundle that does not verify: %w", err)
	}
	return bundle, audited, nil
}

// An entrySource adds countersignatures and cosignatures to entries, asked for
// in order. Once the log lacks one for an entry, it lacks them for all later ones.
type entrySource struct {
	log                          *Client
	uncountersigned, unwitnessed bool
}

func (s *entrySource) entry(ctx context.Context, index uint64) (entry api.BundleEntry, err error) {
	if entry.Entry, err = s.log.Entry(ctx, index); err != nil {
		return entry, err
	}
	if entry.Anchor == nil {
		return entry, errors.New("it has no anchor")
	}
	proved, err := s.log.Verify(ctx, entry.Bytes(), *entry.Anchor)
	if err != nil {
		return entry, err
	}
	if !proved.Independent && !s.uncountersigned {
		countersignature, _, err := s.log.Countersignature(ctx, proved)
		if err == nil {
			entry.Countersignature = &countersignature
		} else if s.uncountersigned = lacking(err); !s.uncountersigned {
			return entry, err
		}
	}
	if !s.unwitnessed {
		entry.WitnessedProof, _, err = s.log.WitnessedProof(ctx, proved)
		if s.unwitnessed = lacking(err); !s.unwitnessed {
			return entry, err
		}
	}
	return entry, nil
}

func lacking(err error) bool {
	return errors.Is(err, verify.ErrNotWitnessed) || api.CodeOf(err) == api.CodeNotFound || api.CodeOf(err) == api.CodeUnavailable
}
