// Package testproxy puts a reverse proxy in front of a server, for tests that change
// what passes between it and its client.
package testproxy

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"testing"
)

// Start runs the proxy until the test ends, and returns its URL. It answers
// 502, and logs nothing, if the server behind it fails.
func Start(t testing.TB, proxy *httputil.ReverseProxy) string {
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A server closes a request's body once it starts to answer. If the proxy's transport
		// has yet to read the end of that body, it drops the connection. So it gets a copy.
		body, _ := io.ReadAll(r.Body) // A short body fails the request.
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server.URL
}
