package httpx

import (
	"context"
	"net/http"
	"strings"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/receiptlog/receiptlog/api"
)

// NewRouter returns a router whose own refusals are problem documents too.
func NewRouter() *chi.Mux {
	router := chi.NewRouter()
	router.Use(middleware.GetHead)
	router.NotFound(Handler(func(_ http.ResponseWriter, r *http.Request) error {
		return api.Problemf(api.CodeNotFound, "this server has no route %.200q; docs/api.md lists those of logd and of the monitor", r.URL.Path)
	}).ServeHTTP)
	router.MethodNotAllowed(Handler(func(w http.ResponseWriter, r *http.Request) error {
		var allowed []string
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			if router.Match(chi.NewRouteContext(), method, r.URL.Path) {
				allowed = append(allowed, method)
			}
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return api.Problemf(api.CodeMethodNotAllowed, "%.200q does not take %.20s; use %s", r.URL.Path, r.Method, strings.Join(allowed, " or "))
	}).ServeHTTP)
	return router
}

// ProblemWriter sends a problem in some form.
type ProblemWriter func(http.ResponseWriter, *http.Request, *api.Problem)

type problemWriterKey struct{}

// WithProblemWriter returns a request whose failures [Fail] hands to write.
func WithProblemWriter(r *http.Request, write ProblemWriter) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), problemWriterKey{}, write))
}

// Fail answers a request with an error, in the form that its route speaks.
func Fail(w http.ResponseWriter, r *http.Request, err error) {
	write, ok := r.Context().Value(problemWriterKey{}).(ProblemWriter)
	if !ok {
		WriteProblem(w, err)
		return
	}
	problem := AsProblem(err)
	suggestRetry(w, problem)
	write(w, r, problem)
}

// BaseURL returns the scheme and host by which the client reached this server.
func BaseURL(r *http.Request) string {
	if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
		return "https://" + r.Host
	}
	return "http://" + r.Host
}
