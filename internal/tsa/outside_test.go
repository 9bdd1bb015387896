package tsa

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/digitorus/timestamp"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/receiptlog/receiptlog/api/verify/rfc3161"
	"github.com/receiptlog/receiptlog/internal/tsa/tsatest"
)

// patience is a time-out that a working authority never meets.
const patience = time.Minute

func outside(minInterval time.Duration, urls ...string) *Outside {
	return must(NewOutside(urls, minInterval, patience, slog.New(slog.DiscardHandler)))
}

func sameMessage() []byte { return message }

func wantStamp(t *testing.T, o *Outside, roots *rfc3161.Roots) {
	t.Helper()
	token, verified, err := o.Stamp(t.Context(), sameMessage, roots)
	if err != nil {
		t.Error(err)
	} else if again, err := roots.Verify(token, message); err != nil || !again.Time.Equal(verified.Time) {
		t.Errorf("the token verifies as %v, %v; Stamp said %v", again.Time, err, verified.Time)
	}
}

func wantRequests(t *testing.T, a *tsatest.Authority, want int) {
	t.Helper()
	if got := a.Requests(); got != want {
		t.Errorf("the authority saw %d requests, want %d", got, want)
	}
}

func TestOutsideRefusesEachFaultAndRecovers(t *testing.T) {
	a := tsatest.New(t)
	roots, o := pin(a.RootPEM()), outside(0, a.URL)
	wantStamp(t, o, roots)
	for mode, reason := range map[tsatest.Mode]string{
		tsatest.Down:             "EOF",
		tsatest.Replay:           "it is a replay",
		tsatest.WrongCertificate: "root is not pinned",
		tsatest.Ahead:            "more than 5m0s from our clock",
		tsatest.Behind:           "more than 5m0s from our clock",
		tsatest.Refuse:           `refused with status 2: "the request is rejected: Requested policy is not supported`,
		tsatest.WrongImprint:     "dates another message",
		tsatest.WrongAlgorithm:   "imprint is not a SHA-256 digest",
		tsatest.NoNonce:          "lacks the request's nonce",
		tsatest.NoCertificate:    "neither in the token nor pinned",
		tsatest.BadSignature:     "signature is invalid",
	} {
		t.Run(string(mode), func(t *testing.T) {
			a.Set(mode)
			token, _, err := o.Stamp(t.Context(), sameMessage, roots)
			wantError(t, err, a.URL, reason)
			if token != nil {
				t.Error("a refused token was returned")
			}
			if got := errors.Is(err, rfc3161.ErrUnknownAuthority); got != (mode == tsatest.WrongCertificate) {
				t.Errorf("ErrUnknownAuthority: %t", got)
			}
			a.Set(tsatest.Honest)
			wantStamp(t, o, roots)
		})
	}
}

func TestOutsideRefusesBadHTTP(t *testing.T) {
	a := tsatest.New(t)
	body := func(text string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) })
	}
	for reason, handler := range map[string]http.Handler{
		"HTTP 302 redirects":        http.RedirectHandler(a.URL, http.StatusFound),
		"HTTP 307 redirects":        http.RedirectHandler(a.URL, http.StatusTemporaryRedirect),
		"HTTP 404 Not Found":        http.NotFoundHandler(),
		"not an RFC 3161 response":  body("<html>"),
		"longer than 32768 bytes":   body(strings.Repeat("0", maxReplyBytes+1)),
		"holds no token":            body("\x30\x05\x30\x03\x02\x01\x00"),
		"was refused with status 3": body("\x30\x05\x30\x03\x02\x01\x03"),
	} {
		server := httptest.NewServer(handler)
		_, _, err := outside(0, server.URL).Stamp(t.Context(), sameMessage, pin(a.RootPEM()))
		server.Close()
		wantError(t, err, reason)
	}
	wantRequests(t, a, 0)
}

func TestOutsideNamesEachAuthorityButNoSecret(t *testing.T) {
	first, second := tsatest.New(t), tsatest.New(t)
	first.Set(tsatest.Slow)
	second.Set(tsatest.Slow)
	var logged bytes.Buffer
	urls := []string{strings.Replace(first.URL, "//", "//user:secret@", 1), second.URL + "/tsr?key=secret"}
	o := must(NewOutside(urls, 0, 20*time.Millisecond, slog.New(slog.NewTextHandler(&logged, nil))))
	_, _, err := o.Stamp(t.Context(), sameMessage, pin())
	wantError(t, err, first.URL+": no answer within 20ms", second.URL+"/tsr: no answer within 20ms")
	if strings.Count(logged.String(), "authority failed") != 2 || strings.Contains(err.Error()+logged.String(), "secret") {
		t.Errorf("error: %v\nlog: %s", err, &logged)
	}
}

func TestOutsideFailsOverAndReturns(t *testing.T) {
	first, second := tsatest.New(t), tsatest.New(t)
	roots, o := pin(first.RootPEM(), second.RootPEM()), outside(0, first.URL, second.URL)
	wantStamp(t, o, roots)
	wantRequests(t, second, 0)

	first.Set(tsatest.Down)
	wantStamp(t, o, roots)
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() { wantStamp(t, o, roots) })
	}
	wg.Wait()
	wantRequests(t, first, 2)
	wantRequests(t, second, 4)

	first.Set(tsatest.Honest)
	o.authorities[0].failedAt = time.Now().Add(-restTimeouts * patience)
	wantStamp(t, o, roots)
	wantRequests(t, first, 3)
	wantRequests(t, second, 4)
}

// ending is a context that a test can end with either error.
type ending struct {
	context.Context
	err error
}

func (c ending) Err() error {
	if c.Context.Err() != nil {
		return c.err
	}
	return nil
}

func TestOutsideBlamesAuthorityForDeadlineOnly(t *testing.T) {
	for reason, blamed := range map[error]bool{context.Canceled: false, context.DeadlineExceeded: true} {
		ctx, end := context.WithCancelCause(t.Context())
		server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			end(reason)
			<-r.Context().Done()
		}))
		o := outside(0, server.URL)
		_, _, err := o.Stamp(ending{ctx, reason}, sameMessage, pin())
		server.Close()
		if !errors.Is(err, reason) || o.authorities[0].failedAt.IsZero() == blamed {
			t.Errorf("after %q: error %v, failed at %v", reason, err, o.authorities[0].failedAt)
		}
	}
}

func TestOutsideKeepsMinimumInterval(t *testing.T) {
	first, second := tsatest.New(t), tsatest.New(t)
	roots := pin(first.RootPEM(), second.RootPEM())

	// With no time to wait, it asks the next authority, and then none.
	o := outside(time.Hour, first.URL, second.URL)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for range 2 {
		if _, _, err := o.Stamp(ctx, sameMessage, roots); err != nil {
			t.Fatal(err)
		}
	}
	_, _, err := o.Stamp(ctx, sameMessage, roots)
	wantError(t, err, first.URL+": not asked", second.URL+": not asked")
	wantRequests(t, first, 1)
	wantRequests(t, second, 1)

	const interval = 200 * time.Millisecond
	o, start := outside(interval, first.URL), time.Now()
	wantStamp(t, o, roots)
	_, _, err = o.Stamp(t.Context(), func() []byte {
		if took := time.Since(start); took < interval {
			t.Errorf("the second message was chosen after only %s", took)
		}
		return message
	}, roots)
	if err != nil {
		t.Error(err)
	}
}

func TestNewOutsideRefuses(t *testing.T) {
	const good = "https://tsa.example"
	for _, c := range []struct {
		urls              []string
		interval, timeout time.Duration
		reason            string
	}{
		{nil, 0, patience, "no time-stamp authority"},
		{[]string{good, "tsa.example"}, 0, patience, "authority 2 is not an http"},
		{[]string{"ftp://tsa.example"}, 0, patience, "authority 1 is not an http"},
		{[]string{"http://"}, 0, patience, "authority 1 is not an http"},
		{[]string{good, good + "?key=2"}, 0, patience, "named twice"},
		{[]string{good}, -1, patience, "cannot be negative"},
		{[]string{good}, 0, 0, "must be positive"},
	} {
		_, err := NewOutside(c.urls, c.interval, c.timeout, slog.New(slog.DiscardHandler))
		wantError(t, err, c.reason)
	}
}

func FuzzParseReply(f *testing.F) {
	token := must(frozen().Stamp(message, frozenTime))
	f.Add(sequence(sequence(version1), token))
	f.Add(must(timestamp.CreateErrorResponse(timestamp.Rejection, timestamp.BadAlgorithm)))
	// A negative status, and a token on which the library's parser panics.
	f.Add(sequence(sequence(element(asn1.INTEGER, []byte{0xff})), sequence([]byte{0x1f, 0x80, 0x80})))
	f.Fuzz(func(t *testing.T, reply []byte) {
		if token, err := tokenIn(reply); err == nil && (len(token) == 0 || !bytes.HasSuffix(reply, token)) {
			t.Errorf("the token %x is not the end of the reply", token)
		}
	})
}

// The library's verdict is the reason why tokenIn does not leave all to it.
func TestATokenGrantedWithModificationsIsTaken(t *testing.T) {
	token := must(must(NewEmbedded("log.example", time.Now())).Stamp(message, time.Now()))
	reply := sequence(sequence(element(asn1.INTEGER, []byte{statusGrantedWithMods})), token)
	if got, err := tokenIn(reply); err != nil || !bytes.Equal(got, token) {
		t.Errorf("got %x, %v", got, err)
	}
	if _, err := timestamp.ParseResponse(reply); err == nil {
		t.Error("the library now takes this reply; see whether it can replace tokenIn")
	}
}
