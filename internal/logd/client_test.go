package logd_test

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/internal/testkit/scenario"
	"github.com/receiptlog/receiptlog/internal/testkit/testproxy"
)

// clientThrough returns a client whose answers pass through rewrite. If that
// fails, the client gets a proxy's 502, though the log has done its work.
func (w *world) clientThrough(rewrite func(answer []byte) ([]byte, error)) *client.Client {
	target, err := url.Parse(w.URL)
	check(w.t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ModifyResponse = func(response *http.Response) error {
		answer, err := io.ReadAll(response.Body)
		if err = errors.Join(err, response.Body.Close()); err == nil {
			answer, err = rewrite(answer)
		}
		response.Body = io.NopCloser(bytes.NewReader(answer))
		response.Header.Del("Content-Length")
		return err
	}
	c, err := client.New(testproxy.Start(w.t, proxy), w.Trust, client.Options{})
	check(w.t, err)
	return c
}

func TestClientRetriesALostAnswer(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var answers atomic.Int64
	c := w.clientThrough(func(answer []byte) ([]byte, error) {
		if answers.Add(1)%3 != 0 {
			return nil, errors.New("lost")
		}
		return answer, nil
	})
	before := w.Size()
	anchor, err := c.Submit(t.Context(), w.aer().Leaf)
	check(t, err)
	results := c.SubmitBatch(t.Context(), [][]byte{w.aer().Leaf})
	check(t, results[0].Err)
	// Each statement is one leaf, and its stamp another.
	if anchor.Index != before || results[0].Anchor.Index != before+2 || w.Size() != before+4 {
		t.Errorf("from size %d: indexes %d and %d, size %d", before, anchor.Index, results[0].Anchor.Index, w.Size())
	}

	answers.Store(2)
	stranger := w.aerBy(scenario.NewActor("stranger"))
	if _, err := c.Submit(t.Context(), stranger.Leaf); api.CodeOf(err) != api.CodeUnknownKey || answers.Load() != 3 {
		t.Errorf("a refusal gave %v after %d attempts", err, answers.Load()-2)
	}
}

func TestClientReturnsNoAnchorThatDoesNotVerify(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	// It answers each request with the good answer to the one before.
	var previous atomic.Pointer[[]byte]
	c := w.clientThrough(func(answer []byte) ([]byte, error) {
		if stale := previous.Swap(&answer); stale != nil {
			return *stale, nil
		}
		return answer, nil
	})
	logged := []scenario.Statement{w.aer(), w.aer()}
	indexes := []uint64{w.Submit(logged[0]).Index, w.Submit(logged[1]).Index}
	for name, call := range map[string]func(i int) error{
		"Submit":      func(i int) error { _, err := c.Submit(t.Context(), logged[i].Leaf); return err },
		"SubmitBatch": func(i int) error { return c.SubmitBatch(t.Context(), [][]byte{logged[i].Leaf})[0].Err },
		"Entry":       func(i int) error { _, err := c.Entry(t.Context(), indexes[i]); return err },
		"Lookup":      func(i int) error { _, err := c.Lookup(t.Context(), logged[i].ID); return err },
	} {
		previous.Store(nil)
		check(t, call(0))
		if err := call(1); !errors.Is(err, client.ErrBadAnchor) {
			t.Errorf("%s took another statement's answer: %v", name, err)
		}
	}

	impostor := newWorld(t)
	impostor.Register("acme", w.gateway)
	misled, err := client.New(impostor.URL, w.Trust, client.Options{})
	check(t, err)
	if _, err := misled.Submit(t.Context(), w.aer().Leaf); !errors.Is(err, client.ErrBadAnchor) {
		t.Errorf("another log's anchor: %v", err)
	}
}

func TestFollowTakesOnlyTheSignedChainOfChanges(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Register("acme", scenario.NewActor("second"))
	chain, err := w.Client.Policy(t.Context())
	check(t, err)
	extra, err := jwk.Generate(jwk.ES256, "extra")
	check(t, err)
	policy := chain.Policy
	policy.ReceiptKeys.Keys = append(slices.Clip(policy.ReceiptKeys.Keys), extra.Public())
	addsKey := record.Change{Origin: w.Trust.Origin, Previous: chain.Head, Policy: &policy}
	ofOtherLog := record.Change{Origin: "example.com/other", Previous: chain.Head, Retire: extra.Public().Hash()}
	then := func(change record.Change, signer *jwk.PrivateKey) []api.PolicyChange {
		signed, err := change.Sign(signer)
		check(t, err)
		return append(slices.Clip(chain.Changes), api.PolicyChange{Statement: signed})
	}

	pinned, unlogged := w.Client.Verifier(), then(addsKey, w.Admin)
	borrowed, last := then(addsKey, w.Admin), chain.Changes[len(chain.Changes)-1]
	last.Statement = borrowed[len(borrowed)-1].Statement
	borrowed[len(borrowed)-1] = last

	w.Change(addsKey)
	logged, err := w.Client.Policy(t.Context())
	check(t, err)
	followed, err := pinned.Follow(logged.Changes)
	check(t, err)
	if keys := followed.Trust().ReceiptKeys.Keys; len(keys) != 2 || keys[1].Hash() != extra.Public().Hash() {
		t.Errorf("the followed trust has the receipt keys %v", keys)
	}
	other, err := newWorld(t).Client.Policy(t.Context())
	check(t, err)
	for want, changes := range map[string][]api.PolicyChange{
		"not signed by an admin key":     then(addsKey, w.gateway.Key),
		"index 0 does not follow":        then(ofOtherLog, w.Admin),
		"does not follow the one before": slices.Delete(slices.Clone(chain.Changes), 1, 2),
		"not the one in the trust file":  other.Changes,
		"index 0 is not proved":          unlogged,
		"is not proved to be in the log": borrowed,
		"empty":                          nil,
	} {
		if _, err := pinned.Follow(changes); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
