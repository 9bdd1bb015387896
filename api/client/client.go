// Package client talks to logd and to monitors, and believes neither: it returns
// an anchor only after it has verified it against a pinned trust file.
//
// A refusal is an [*api.Problem], whose code says why.
package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/transport"
	"github.com/receiptlog/receiptlog/api/verify"
)

// ErrBadAnchor reports an answer that does not prove what the log says. Either the
// trust file is another log's, or this log or something in between is lying.
var ErrBadAnchor = errors.New("the log's answer does not verify")

// Options may be left zero.
type Options struct {
	// HTTP replaces the default client.
	HTTP *http.Client
	// Token is a bearer token, for a server that asks for one.
	Token string
	// Attempts is how often a request is sent before a temporary failure is
	// returned. Zero means 4. Sending a statement again never logs it twice.
	Attempts int
}

func (o Options) server(url string) (*transport.Server, error) {
	return transport.New(url, o.HTTP, o.Token, o.Attempts)
}

// Client is a connection to one log. It is safe for concurrent use.
type Client struct {
	log      *transport.Server
	verifier atomic.Pointer[verify.Verifier]
}

// New returns a client for the log at url, which must be the one that trust names.
func New(url string, trust api.Trust, options Options) (*Client, error) {
	verifier, err := verify.New(trust)
	if err != nil {
		return nil, err
	}
	c := &Client{}
	c.verifier.Store(verifier)
	c.log, err = options.server(url)
	return c, err
}

// FetchTrust returns the trust file that a server offers. Whoever uses it
// unchecked trusts that server, and the network on the way to it.
func FetchTrust(ctx context.Context, url string, options Options) (api.Trust, error) {
	server, err := options.server(url)
	if err != nil {
		return api.Trust{}, err
	}
	answer, err := server.Do(ctx, transport.Request{Path: "/v1/trust"})
	if err != nil {
		return api.Trust{}, err
	}
	return verify.ParseTrust(answer.Body)
}

// Verifier returns the client's verifier, with all the policy changes that it has followed.
func (c *Client) Verifier() *verify.Verifier { return c.verifier.Load() }

// Verify is [verify.Verifier.Anchor], but if the anchor rests on a key or a root
// that is newer than the trust file, it follows the log's policy changes to it.
func (c *Client) Verify(ctx context.Context, statement []byte, anchor api.Anchor) (verify.Proved, error) {
	return following(ctx, c, func(v *verify.Verifier) (verify.Proved, error) { return v.Anchor(statement, anchor) })
}

func following[T verify.Proved | verify.Dated](ctx context.Context, c *Client, check func(*verify.Verifier) (T, error)) (T, error) {
	result, err := check(c.Verifier())
	if !errors.Is(err, verify.ErrNotPinned) {
		return result, err
	}
	if _, followErr := c.Policy(ctx); followErr != nil {
		return result, fmt.Errorf("%w, and the log's policy changes could not be followed: %w", err, followErr)
	}
	return check(c.Verifier())
}

// badAnchor keeps a problem met while verifying from passing for the log's refusal.
func badAnchor(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", ErrBadAnchor, err.Error())
}
