// Package spectest holds a server's real answers against its description in api/.
package spectest

import (
	"bytes"
	"encoding/json"
	"io"
	"mime"
	"net/http"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/go-chi/chi/v5"
)

// Spec is one server's description.
type Spec struct {
	t        testing.TB
	url      string
	document *openapi3.T
	// operations holds each by its method and path, as in "GET /v1/keys".
	operations map[string]*openapi3.Operation
	succeeded  map[string]bool
}

// Load reads the description of the server at url.
// A member that the description lacks fails an answer.
func Load(t testing.TB, file, url string) *Spec {
	t.Helper()
	_, here, _, _ := runtime.Caller(0)
	loader := openapi3.NewLoader()
	loader.IsExternalRefsAllowed = true
	document, err := loader.LoadFromFile(filepath.Join(filepath.Dir(here), "../../../api", file))
	if err == nil {
		err = document.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, schema := range document.Components.Schemas {
		forbidUnknown(schema.Value)
	}
	s := &Spec{t: t, url: url, document: document, operations: map[string]*openapi3.Operation{}, succeeded: map[string]bool{}}
	for path, item := range document.Paths.Map() {
		for method, operation := range item.Operations() {
			s.operations[method+" "+path] = operation
		}
	}
	return s
}

func forbidUnknown(schema *openapi3.Schema) {
	if schema.Items != nil {
		forbidUnknown(schema.Items.Value)
	}
	if len(schema.Properties) > 0 && schema.AdditionalProperties.Has == nil {
		schema.AdditionalProperties.Has = new(false)
		for _, property := range schema.Properties {
			forbidUnknown(property.Value)
		}
	}
}

// Check sends a request for an operation to target, expects a status, and returns the body once it has matched.
func (s *Spec) Check(operation, target string, body []byte, status int) []byte {
	s.t.Helper()
	described := s.operations[operation]
	if described == nil {
		s.t.Fatalf("%s is not described", operation)
	}
	request, err := http.NewRequestWithContext(s.t.Context(), strings.Fields(operation)[0], s.url+target, bytes.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status {
		s.t.Fatalf("%s: %s, want %d (%v): %s", target, response.Status, status, err, answer)
	}
	expected := described.Responses.Status(status)
	if status < http.StatusBadRequest {
		s.succeeded[operation] = true
		s.checkQuery(described, request)
	} else if expected == nil {
		expected = described.Responses.Default()
	}
	if expected == nil {
		s.t.Fatalf("%s: the status %d is not described", operation, status)
	}
	s.checkAnswer(target, expected.Value, response, answer)
	return answer
}

func (s *Spec) checkQuery(operation *openapi3.Operation, request *http.Request) {
	s.t.Helper()
	for name := range request.URL.Query() {
		if operation.Parameters.GetByInAndName(openapi3.ParameterInQuery, name) == nil {
			s.t.Errorf("%s: the parameter %s is not described", request.URL.Path, name)
		}
	}
}

func (s *Spec) checkAnswer(target string, expected *openapi3.Response, response *http.Response, answer []byte) {
	s.t.Helper()
	for name, header := range expected.Headers {
		if header.Value.Required && response.Header.Get(name) == "" {
			s.t.Errorf("%s: no %s header", target, name)
		}
	}
	if cache := response.Header.Get("Cache-Control"); response.StatusCode != http.StatusOK && cache != "no-store" {
		s.t.Errorf("%s: a %d has Cache-Control %q", target, response.StatusCode, cache)
	}
	if len(expected.Content) == 0 && len(answer) == 0 {
		return
	}
	media, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	if content := expected.Content[media]; content == nil {
		s.t.Errorf("%s: the type %q is not described", target, media)
	} else if strings.HasSuffix(media, "json") {
		s.match(target, content.Schema.Value, answer)
	}
}

// Match holds JSON against a named schema.
func (s *Spec) Match(schema string, data []byte) {
	s.t.Helper()
	s.match(schema, s.document.Components.Schemas[schema].Value, data)
}

func (s *Spec) match(what string, schema *openapi3.Schema, data []byte) {
	s.t.Helper()
	var value any // The validator takes nothing else.
	err := json.Unmarshal(data, &value)
	if err == nil {
		err = schema.VisitJSON(value, openapi3.EnableFormatValidation())
	}
	if err != nil {
		s.t.Errorf("%s: %v", what, err)
	}
}

var placeholder = regexp.MustCompile(`\{\w+\}|\*`)

// CheckComplete fails unless every operation has succeeded once, and every route is an operation.
func (s *Spec) CheckComplete(routes chi.Routes) {
	s.t.Helper()
	described := map[string]bool{}
	for operation := range s.operations {
		if described[placeholder.ReplaceAllString(operation, "_")] = true; !s.succeeded[operation] {
			s.t.Errorf("no test has seen %s succeed", operation)
		}
	}
	_ = chi.Walk(routes, func(method, route string, _ http.Handler, _ ...func(http.Handler) http.Handler) error {
		if !described[placeholder.ReplaceAllString(method+" "+route, "_")] {
			s.t.Errorf("the route %s %s is not described", method, route)
		}
		return nil
	})
}
