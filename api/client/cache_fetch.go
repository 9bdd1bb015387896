package client

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

const (
	maxFeedPageBytes = 16 << 20
	// feedPageTimeout is the time that a page gets, on top of its poll's wait.
	feedPageTimeout = 20 * time.Second
)

// feedPage is a page of deltas or of the snapshot. Nothing in it is verified.
type feedPage struct {
	entries []*api.RevokedEntry
	head    api.SignedRevocationHead
	more    bool
}

// feedPages fetches one page after another.
type feedPages func(context.Context) (feedPage, error)

func (f *follower) snapshotPages() feedPages {
	var from uint64
	return func(ctx context.Context) (feedPage, error) {
		answer, err := fetchFeed[api.Snapshot](ctx, f, "snapshot", fmt.Sprintf("from=%d", from), 0)
		if err != nil {
			return feedPage{}, err
		}
		page := feedPage{head: answer.Head, more: answer.Next != 0}
		for _, entry := range answer.Entries {
			page.entries = append(page.entries, &entry)
		}
		from = answer.Next
		return page, nil
	}
}

func (f *follower) deltaPages(after api.Cursor, wait time.Duration) feedPages {
	next := &api.DeltaQuery{Epoch: after.Epoch, After: after.Sequence}
	return func(ctx context.Context) (feedPage, error) {
		query := fmt.Sprintf("epoch=%d&after=%d&skip=%d&wait=%dms", next.Epoch, next.After, next.Skip, wait.Milliseconds())
		answer, err := fetchFeed[api.Deltas](ctx, f, "deltas", query, wait)
		if err != nil {
			return feedPage{}, err
		}
		page := feedPage{head: answer.Head, more: answer.Next != nil}
		for _, delta := range answer.Deltas {
			for _, revoked := range delta.Revoked {
				page.entries = append(page.entries, &api.RevokedEntry{Revoked: revoked, Cursor: delta.Cursor, Index: delta.Index})
			}
		}
		next, wait = answer.Next, 0
		return page, nil
	}
}

func fetchFeed[T api.Snapshot | api.Deltas](ctx context.Context, f *follower, route, query string, wait time.Duration) (answer T, _ error) {
	ctx, cancel := context.WithTimeout(ctx, wait+feedPageTimeout)
	defer cancel()
	address := f.base.JoinPath("v1/revocations", route)
	address.RawQuery = query
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return answer, err
	}
	if token := f.cache.config.Token; token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := f.cache.config.HTTPClient.Do(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxFeedPageBytes+1))
	if err != nil {
		return answer, fmt.Errorf("reading its %s: %w", route, err)
	}
	if len(body) > maxFeedPageBytes {
		return answer, fmt.Errorf("a page of its %s is over the limit of %d bytes", route, maxFeedPageBytes)
	}
	if response.StatusCode != http.StatusOK {
		if problem := new(api.Problem); json.Unmarshal(body, problem) == nil && problem.Code != "" {
			return answer, problem
		}
		return answer, fmt.Errorf("it answered %s; is this a monitor's URL?", response.Status)
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return answer, fmt.Errorf("its answer is not a page of %s; is this a monitor's URL? (%w)", route, err)
	}
	return answer, nil
}
