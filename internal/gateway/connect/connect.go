// Package connect runs on the agent's side of a gateway. It looks like a stdio MCP server to
// a client that can only start commands, and passes each message on over Streamable HTTP,
// with the grant's token. It holds no key of the gateway's, and decides nothing.
package connect

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/receiptlog/receiptlog/internal/gateway/jsonrpc"
	"github.com/receiptlog/receiptlog/internal/gateway/mcp/wire"
	"github.com/receiptlog/receiptlog/internal/grant"
	"github.com/receiptlog/receiptlog/internal/parallel"
)

// A bridge is one client's connection.
type bridge struct {
	url    string
	client *http.Client
	// ctx ends when the client has gone, and all its requests are answered.
	ctx context.Context

	outputMu sync.Mutex
	output   io.Writer

	// opening is held while a session is opened.
	opening sync.Mutex

	mu      sync.Mutex
	session session
	// running has the requests that await an answer, by the key of their id.
	running map[string]context.CancelFunc
	// mirrors has, for each listed tool, the arguments that go in headers too.
	mirrors map[string]wire.Mirrors
}

// Run passes messages between a client's input and output and the MCP server at a URL. It
// returns when the input has ended and every request has its answer, or when ctx ends.
func Run(ctx context.Context, client *http.Client, url string, input io.Reader, output io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	b := &bridge{url: url, client: client, ctx: ctx, output: output, running: map[string]context.CancelFunc{}, mirrors: map[string]wire.Mirrors{}}
	ended := make(chan error, 1)
	go func() { ended <- b.read(input) }()
	var err error
	select {
	case err = <-ended:
	case <-ctx.Done():
	}
	cancel()
	b.endSession()
	return err
}

// read handles each message of the input. Requests run side by side, and all else keeps its order.
func (b *bridge) read(input io.Reader) error {
	var requests sync.WaitGroup
	defer requests.Wait()
	inputOpen, closeInput := context.WithCancel(b.ctx)
	defer closeInput()
	for lines := jsonrpc.NewLineReader(input); ; {
		line, err := lines.Next()
		if errors.Is(err, jsonrpc.ErrTooLarge) {
			b.write(jsonrpc.Errorf(jsonrpc.CodeInvalidRequest, "%v", err).Response(nil))
			continue
		}
		if line = bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\uFEFF"))); len(line) > 0 {
			m, refusal := jsonrpc.ParseStrict(line)
			switch {
			case refusal != nil:
				b.write(refusal.Response(m.ID))
			case m.Method == wire.Initialize && m.IsRequest():
				b.initialize(m)
			case m.Method == wire.Listen && m.IsRequest():
				requests.Go(b.prepare(inputOpen, m)) // It has no end of its own.
			case m.IsRequest():
				requests.Go(b.prepare(b.ctx, m))
			default:
				b.notify(m)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (b *bridge) write(message []byte) {
	b.outputMu.Lock()
	defer b.outputMu.Unlock()
	_, _ = b.output.Write(jsonrpc.Line(message)) // The client has gone, and its input will end.
}

// prepare makes a request known, so that the next line can cancel it, and returns the work of it.
func (b *bridge) prepare(ctx context.Context, m jsonrpc.Message) func() {
	ctx, cancel := context.WithCancel(ctx)
	key := jsonrpc.Key(m.ID)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.running[key] = cancel
	return func() {
		defer cancel()
		if err := b.request(ctx, m); err != nil && ctx.Err() == nil {
			b.fail(m, err)
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.running, key)
	}
}

func (b *bridge) fail(m jsonrpc.Message, cause error) {
	b.write(jsonrpc.Errorf(jsonrpc.CodeUnavailable, "%v", cause).Response(m.ID))
}

// request sends a request, and passes on all that comes back until its answer has.
func (b *bridge) request(ctx context.Context, m jsonrpc.Message) error {
	s := b.current()
	response, err := b.send(ctx, s, http.MethodPost, m, "")
	// The gateway has forwarded nothing in a session that it does not know, so it is safe to send again.
	if err == nil && response.StatusCode == http.StatusNotFound && s.id != "" {
		response.Body.Close()
		if s, err = b.reopen(s); err == nil {
			response, err = b.send(ctx, s, http.MethodPost, m, "") //nolint:bodyclose // relay closes it.
		}
	}
	for lastEvent := ""; err == nil; {
		progress := b.relay(response, m, b.write)
		if progress.answer != nil {
			return nil
		}
		if lastEvent = cmp.Or(progress.lastEvent, lastEvent); lastEvent == "" || response.StatusCode != http.StatusOK {
			return cmp.Or(progress.err, errors.New("the gateway ended its response without an answer"))
		}
		parallel.Sleep(ctx, progress.retry)
		response, err = b.send(ctx, s, http.MethodGet, jsonrpc.Message{}, lastEvent) //nolint:bodyclose // relay closes it.
	}
	return err
}

// notify sends a notification, or an answer to the server's own request.
func (b *bridge) notify(m jsonrpc.Message) {
	s := b.current()
	if m.Method == wire.Cancelled {
		b.mu.Lock()
		cancel := b.running[jsonrpc.Key(m.Params.Get("requestId"))]
		b.mu.Unlock()
		if cancel != nil {
			defer cancel()
		}
		if s.version == "" {
			return // In stateless MCP, to close the stream is to cancel.
		}
	}
	ctx, cancel := context.WithTimeout(b.ctx, 30*time.Second)
	defer cancel()
	if response, err := b.send(ctx, s, http.MethodPost, m, ""); err == nil {
		response.Body.Close()
	}
	if m.Method == wire.Initialized && s.id != "" {
		b.listen(s)
	}
}

func (b *bridge) send(ctx context.Context, s session, method string, m jsonrpc.Message, lastEvent string) (*http.Response, error) {
	var body io.Reader
	if method == http.MethodPost {
		body = bytes.NewReader(m.Bytes())
	}
	request, err := http.NewRequestWithContext(ctx, method, b.url, body)
	if err != nil {
		return nil, err
	}
	header := request.Header
	for name, value := range map[string]string{
		"Accept": wire.Accept, "Content-Type": "application/json", wire.SessionHeader: s.id,
		wire.VersionHeader: cmp.Or(wire.StatelessVersionOf(m), s.version), wire.LastEventHeader: lastEvent,
	} {
		if value != "" {
			header.Set(name, value)
		}
	}
	if wire.StatelessVersionOf(m) != "" {
		b.mirror(header, m)
	}
	response, err := b.client.Do(request)
	return response, grant.ExplainFailure(b.url, err)
}

// mirror sets the headers in which stateless MCP repeats parts of the body.
func (b *bridge) mirror(header http.Header, m jsonrpc.Message) {
	header.Set(wire.MethodHeader, m.Method)
	name, hasName := wire.NameOf(m)
	if hasName {
		header.Set(wire.NameHeader, wire.EncodeHeader(name))
	}
	if m.Method != wire.CallTool {
		return
	}
	b.mu.Lock()
	mirrors := b.mirrors[name]
	b.mu.Unlock()
	for name := range mirrors {
		if value, present := mirrors.Value(name, m.Params.Object("arguments")); present {
			header.Set(name, wire.EncodeHeader(value))
		}
	}
}

// noteTools remembers which arguments the tools in a list want in headers.
func (b *bridge) noteTools(result jsonrpc.Object) {
	tools, _ := jsonrpc.Items(result.Get("tools")) // The client will complain of a bad list.
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, item := range tools {
		tool, _ := jsonrpc.ParseObject(item)
		b.mirrors[tool.Text("name")] = wire.MirrorsOf(tool.Object("inputSchema"))
	}
}

// progress is how far a response got.
type progress struct {
	// answer is the response to the request, if that came.
	answer *jsonrpc.Message
	// lastEvent and retry say from where, and how soon, a stream may be resumed.
	lastEvent string
	retry     time.Duration
	err       error
}

// relay passes on the messages of a response, up to the answer to a request, and closes it.
func (b *bridge) relay(response *http.Response, request jsonrpc.Message, write func([]byte)) (p progress) {
	defer response.Body.Close()
	p.retry = time.Second / 2
	if response.StatusCode/100 != 2 && wire.MediaType(response) != "application/json" {
		p.err = grant.Refusal(response)
		return p
	}
	for event, err := range wire.Events(response) {
		if p.err = err; err != nil {
			p.err = fmt.Errorf("the gateway's response broke off: %w", err)
			break
		}
		if event.ID != nil {
			p.lastEvent = string(event.ID)
		}
		if pause, err := time.ParseDuration(string(event.Retry) + "ms"); err == nil {
			p.retry = pause
		}
		m, err := jsonrpc.Parse(event.Data)
		if err != nil {
			continue
		}
		if m.IsResponse() && (m.ID == nil || m.ID.Kind() == 'n') {
			if !request.IsRequest() {
				continue
			}
			m.Object, m.ID = m.With("id", request.ID), request.ID // Over stdio only an id ties an error to its request.
		}
		isAnswer := request.IsRequest() && m.IsResponse() && jsonrpc.Key(m.ID) == jsonrpc.Key(request.ID)
		if isAnswer && request.Method == wire.ListTools {
			b.noteTools(m.Object.Object("result"))
		}
		if write(m.Bytes()); isAnswer {
			p.answer = &m
			break
		}
	}
	return p
}
