package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/receiptlog/receiptlog/internal/gateway/jsonrpc"
	"github.com/receiptlog/receiptlog/internal/gateway/mcp/wire"
	"github.com/receiptlog/receiptlog/internal/parallel"
)

// A session is what initialize has agreed. It is zero for a stateless client.
type session struct {
	id, version string
	// opener is the client's initialize, kept in case the session has to be opened again.
	opener jsonrpc.Message
}

func (b *bridge) current() session {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.session
}

// initialize answers the client's own initialize.
func (b *bridge) initialize(m jsonrpc.Message) {
	b.opening.Lock()
	defer b.opening.Unlock()
	if _, err := b.open(m, b.write); err != nil {
		b.fail(m, err)
	}
}

// open sends an initialize. If the server refuses it, write is given the refusal, and the session is zero.
func (b *bridge) open(m jsonrpc.Message, write func([]byte)) (session, error) {
	response, err := b.send(b.ctx, session{}, http.MethodPost, m, "")
	if err != nil {
		return session{}, err
	}
	progress := b.relay(response, m, write)
	if progress.answer == nil {
		return session{}, cmp.Or(progress.err, errors.New("the gateway did not answer initialize"))
	}
	if progress.answer.Get("result") == nil {
		return session{}, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.session = session{response.Header.Get(wire.SessionHeader), progress.answer.Object.Object("result").Text("protocolVersion"), m}
	return b.session, nil
}

// reopen replaces a session that has ended, as after a restart. A stdio client knows of no sessions, and would not.
func (b *bridge) reopen(ended session) (session, error) {
	b.opening.Lock()
	defer b.opening.Unlock()
	if s := b.current(); s.id != ended.id {
		return s, nil
	}
	s, err := b.open(ended.opener, func([]byte) {})
	if err != nil || s.version == "" {
		return s, fmt.Errorf("the session has ended, and a new one cannot be opened: %w", cmp.Or(err, errors.New("the server refused initialize")))
	}
	b.notify(jsonrpc.Request(nil, wire.Initialized, jsonrpc.Object{}))
	return s, nil
}

// listen passes on what the server sends outside any request, for as long as a session lasts.
func (b *bridge) listen(s session) {
	go func() {
		for lastEvent := ""; b.ctx.Err() == nil && b.current().id == s.id; {
			response, err := b.send(b.ctx, s, http.MethodGet, jsonrpc.Message{}, lastEvent)
			if err != nil {
				parallel.Sleep(b.ctx, time.Second)
				continue
			}
			progress := b.relay(response, jsonrpc.Message{}, b.write)
			switch status := response.StatusCode; {
			case status == http.StatusBadRequest && lastEvent != "":
				lastEvent = "" // The server no longer has that place.
			case status/100 == 4 && status != http.StatusTooManyRequests:
				return
			default:
				lastEvent = cmp.Or(progress.lastEvent, lastEvent)
			}
			parallel.Sleep(b.ctx, progress.retry)
		}
	}()
}

// endSession lets the gateway stop the server's process.
func (b *bridge) endSession() {
	s := b.current()
	if s.id == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if response, err := b.send(ctx, s, http.MethodDelete, jsonrpc.Message{}, ""); err == nil {
		response.Body.Close()
	}
}
