package e2e

import (
	"bytes"
	"io"
	"net/http"
	"testing"
)

// exchange is an answer of any status, with its body read.
type exchange struct {
	*http.Response
	body []byte
}

func fetch(t testing.TB, url, accept string) exchange {
	t.Helper()
	return roundTrip(t, http.MethodGet, url, http.Header{"Accept": {accept}}, nil)
}

func post(t testing.TB, url, contentType string, body []byte) exchange {
	t.Helper()
	return roundTrip(t, http.MethodPost, url, http.Header{"Content-Type": {contentType}}, body)
}

func roundTrip(t testing.TB, method, url string, header http.Header, body []byte) exchange {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, bytes.NewReader(body))
	must(t, err)
	request.Header = header
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	must(t, err)
	return exchange{response, body}
}
