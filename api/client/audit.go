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
	for i, listed := range bundle.Entries {
		if bundle.Entries[i], err = log.bundleEntry(ctx, listed.Index); err != nil {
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

// bundleEntry adds a countersignature and cosignatures to an entry, if the log has them.
func (c *Client) bundleEntry(ctx context.Context, index uint64) (entry api.BundleEntry, err error) {
	if entry.Entry, err = c.Entry(ctx, index); err != nil {
		return entry, err
	}
	if entry.Anchor == nil {
		return entry, errors.New("it has no anchor")
	}
	proved, err := c.Verify(ctx, entry.Bytes(), *entry.Anchor)
	if err != nil {
		return entry, err
	}
	if !proved.Independent {
		if countersignature, _, err := c.Countersignature(ctx, proved); err == nil {
			entry.Countersignature = &countersignature
		} else if api.CodeOf(err) != api.CodeNotFound {
			return entry, err
		}
	}
	entry.WitnessedProof, _, err = c.WitnessedProof(ctx, proved)
	if errors.Is(err, verify.ErrNotWitnessed) || api.CodeOf(err) == api.CodeNotFound {
		err = nil
	}
	return entry, err
}
