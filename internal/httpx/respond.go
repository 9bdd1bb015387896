// Package httpx holds what both servers need to speak HTTP in the same way.
package httpx

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"sync"

	"github.com/receiptlog/receiptlog/api"
)

// Media types.
const (
	JSON      = "application/json"
	JSONLines = "application/jsonl"
	Text      = "text/plain; charset=utf-8"
	Binary    = "application/octet-stream"
)

// Handler is a route that returns its failure instead of writing it.
type Handler func(http.ResponseWriter, *http.Request) error

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		Fail(w, r, err)
	}
}

// Write sends a whole body, in one part or several. Nothing may be cached unless the route has said so.
func Write(w http.ResponseWriter, status int, contentType string, body ...[]byte) {
	length := 0
	for _, part := range body {
		length += len(part)
	}
	header := w.Header()
	if status != http.StatusOK || header.Get("Cache-Control") == "" {
		header.Set("Cache-Control", "no-store")
	}
	header.Set("Content-Type", contentType)
	header.Set("Content-Length", strconv.Itoa(length))
	header.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	for _, part := range body {
		_, _ = w.Write(part) // The client has gone, and there is nobody to tell.
	}
}

// scratchBytes is room for an anchor. A larger answer gets memory of its own.
const scratchBytes = 8 << 10

var scratch = sync.Pool{New: func() any { return new([scratchBytes]byte) }}

// WriteJSON sends a value as JSON. A raw statement inside keeps its bytes.
func WriteJSON[T any](w http.ResponseWriter, status int, value T) {
	room := scratch.Get().(*[scratchBytes]byte)
	defer scratch.Put(room)
	body, err := AppendJSON(room[:0], value)
	if err != nil {
		WriteProblem(w, err)
		return
	}
	Write(w, status, JSON, body)
}

// Answer ends a [Handler]: it sends value, unless there is an error to return.
func Answer[T any](w http.ResponseWriter, value T, err error) error {
	if err == nil {
		WriteJSON(w, http.StatusOK, value)
	}
	return err
}

// AppendJSON appends a value and a newline.
func AppendJSON[T any](to []byte, value T) ([]byte, error) {
	buffer := bytes.NewBuffer(to)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return buffer.Bytes(), err
}

// WriteProblem sends an error as an RFC 9457 problem document.
func WriteProblem(w http.ResponseWriter, err error) {
	problem := AsProblem(err)
	suggestRetry(w, problem)
	body, _ := AppendJSON(nil, problem) // Strings and a number always encode.
	Write(w, problem.Status, "application/problem+json", body)
}

func suggestRetry(w http.ResponseWriter, problem *api.Problem) {
	if problem.Temporary() && w.Header().Get("Retry-After") == "" {
		w.Header().Set("Retry-After", "1")
	}
}

// AsProblem returns the problem in err's chain. Any other error is the server's
// own: it is logged, and its text is kept from the client.
func AsProblem(err error) *api.Problem {
	if problem, ok := errors.AsType[*api.Problem](err); ok {
		return problem
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return api.Problemf(api.CodeUnavailable, "the request ended before its answer was ready; send it again")
	}
	slog.Error("a request failed", "error", err)
	return api.Problemf(api.CodeInternal, "the server failed, and its own log says why; try again, or tell its operator")
}
