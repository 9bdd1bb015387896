package httpx

import (
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

// MaxWait bounds a long poll.
const MaxWait = time.Minute

// Query reads a request's parameters, and keeps the first fault for [Query.Err].
type Query struct {
	url.Values
	err error
}

// QueryOf returns the parameters of r.
func QueryOf(r *http.Request) *Query { return &Query{Values: r.URL.Query()} }

// Err returns a problem that names the first bad parameter, or nil.
func (q *Query) Err() error { return q.err }

// Fail records that a parameter is not what it should be.
func (q *Query) Fail(name, want string) {
	if q.err == nil {
		q.err = api.Problemf(api.CodeBadRequest, "the parameter %q must be %s, and is %.80q", name, want, q.Get(name))
	}
}

// Number reads a required whole number.
func (q *Query) Number(name string) uint64 {
	n, err := strconv.ParseUint(q.Get(name), 10, 63)
	if err != nil {
		q.Fail(name, "a whole number")
	}
	return n
}

// NumberOr reads an optional whole number.
func (q *Query) NumberOr(name string, absent uint64) uint64 {
	if !q.Has(name) {
		return absent
	}
	return q.Number(name)
}

// Hash reads an optional hash. A "+" that was not escaped arrives as a space, and is put back.
func (q *Query) Hash(name string) api.Hash {
	if !q.Has(name) {
		return api.Hash{}
	}
	hash, err := api.ParseHash(strings.ReplaceAll(q.Get(name), " ", "+"))
	if err != nil {
		q.Fail(name, "the base64 of a 32-byte hash")
	}
	return hash
}

// Wait reads how long a long poll may wait, and cuts it to [MaxWait].
func (q *Query) Wait() time.Duration {
	if !q.Has("wait") {
		return 0
	}
	wait, err := time.ParseDuration(q.Get("wait"))
	if err != nil || wait < 0 {
		q.Fail("wait", "a duration such as 30s")
	}
	return min(wait, MaxWait)
}
