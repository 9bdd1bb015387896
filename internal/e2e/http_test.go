package e2e

import (
	"encoding/json"
	"io"
	"net/http"
	"testing"

	"golang.org/x/mod/sumdb/tlog"
)

// get returns the body of a 200.
func get(t testing.TB, url string) []byte {
	t.Helper()
	response, err := http.Get(url)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("GET %s: %s, %v: %s", url, response.Status, err, body)
	}
	return body
}

func decode[T any](t testing.TB, data []byte) (value T) {
	t.Helper()
	if err := json.Unmarshal(data, &value); err != nil {
		t.Fatalf("%v in %.500s", err, data)
	}
	return value
}

func getProof(t testing.TB, url string) []tlog.Hash {
	t.Helper()
	return decode[struct{ Proof []tlog.Hash }](t, get(t, url)).Proof
}
