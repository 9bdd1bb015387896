package mcp

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/time/rate"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/gateway/jsonrpc"
	"github.com/receiptlog/receiptlog/internal/gateway/mcp/wire"
	"github.com/receiptlog/receiptlog/internal/parallel"
)

// stdioRereadInterval stands in for viewLifetime where each reading starts a process.
const stdioRereadInterval = 5 * time.Minute

// A manifest is every definition that a server is known to offer: those of the gateway's own
// view, and any other that a session has been shown since that view last changed.
type manifest struct {
	// own is nil until the gateway's own view has been read.
	own atomic.Pointer[map[string]*tool]

	mu     sync.Mutex
	listed map[api.Hash]*tool
	// logged reports that the log has the digest of listed.
	logged bool
	// pace keeps a server whose tools never settle from filling the log.
	pace *rate.Limiter
}

// named returns the tool of that name in the gateway's own view, as it was last read, or nil.
func (l *toolLists) named(name string) *tool {
	if tools := l.manifest.own.Load(); tools != nil {
		return (*tools)[name]
	}
	return nil
}

// noteOwnView starts the manifest afresh if the gateway's own view has changed.
func (p *Proxy) noteOwnView(ctx context.Context, tools map[string]*tool) {
	m := &p.tools.manifest
	m.mu.Lock()
	defer m.mu.Unlock()
	if before := m.own.Swap(&tools); before == nil || !maps.EqualFunc(*before, tools, func(a, b *tool) bool { return a.hash == b.hash }) {
		m.listed, m.logged = map[api.Hash]*tool{}, false
		for _, t := range tools {
			m.listed[t.hash] = t
		}
		for _, key := range p.tools.views.Keys() {
			if key != ownView {
				p.tools.views.Remove(key)
			}
		}
	}
	p.logManifest(ctx)
}

// noteTools adds the definitions that a session was shown. Some may be nil.
func (p *Proxy) noteTools(ctx context.Context, server peer, shown []*tool) {
	if _, tried := p.tools.views.Peek(ownView); !tried {
		p.readView(ctx, peer{Proxy: p})
	}
	// A client may be the first to see a change, and its next call must not go by an older view.
	if v, found := p.tools.views.Peek(server.viewKey()); found && slices.ContainsFunc(shown, v.differs) {
		p.tools.views.Remove(server.viewKey())
	}
	m := &p.tools.manifest
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range shown {
		if t != nil && m.listed[t.hash] == nil && len(m.listed) < 2*maxTools {
			m.listed[t.hash], m.logged = t, false
		}
	}
	p.logManifest(ctx)
}

func (v *view) differs(t *tool) bool {
	return t != nil && (v.tools[t.name] == nil || v.tools[t.name].hash != t.hash)
}

// logManifest logs the manifest if it has changed. Until that succeeds, no grant covers what is new in it.
// The caller holds its lock.
func (p *Proxy) logManifest(ctx context.Context) {
	m := &p.tools.manifest
	if m.logged || !m.pace.Allow() {
		return
	}
	var definitions []jsontext.Value
	for _, t := range slices.SortedFunc(maps.Values(m.listed), func(a, b *tool) int {
		return cmp.Or(cmp.Compare(a.name, b.name), bytes.Compare(a.hash[:], b.hash[:]))
	}) {
		definitions = append(definitions, t.definition)
	}
	document := jsonrpc.Object{}.With("server", jsonrpc.Quote(p.Name)).With("tools", jsonrpc.Array(definitions))
	err := p.decider.LogManifest(ctx, p.Name, document.Bytes(), slices.Collect(maps.Keys(m.listed)))
	if m.logged = err == nil; err != nil {
		p.logger.Warn("cannot log the server's manifest yet", "cause", err)
	}
}

// toolsChanged makes every view stale, so that no call goes by one, and has a view read again:
// that of the given session, or else the gateway's own.
func (p *Proxy) toolsChanged(where *peer) {
	p.tools.changes.Add(1)
	select {
	case p.tools.stale <- where:
	default: // The next call reads it.
	}
}

// stdioToolsChanged is told when a child announces a change.
func (p *Proxy) stdioToolsChanged(grant, session string) {
	if grant == "" {
		return // The gateway's own child is asked once, and then ended.
	}
	where := &peer{Proxy: p, grant: grant, session: session}
	if session == "" {
		where.version = wire.StatelessVersion
	}
	p.toolsChanged(where)
}

// followTools reads the server's tools at the start, after each change, and now and then, until ctx ends.
func (p *Proxy) followTools(ctx context.Context) {
	interval := viewLifetime
	if p.bridge != nil {
		interval = stdioRereadInterval
	}
	own, pause := peer{Proxy: p}, retryAfter
	for due := time.After(0); ; {
		select {
		case <-ctx.Done():
			return
		case where := <-p.tools.stale:
			p.readView(ctx, *cmp.Or(where, &own))
			parallel.Sleep(ctx, 50*time.Millisecond) // A server may announce changes without end.
			continue
		case <-due:
		}
		err := p.readView(ctx, own).err
		p.tools.manifest.mu.Lock()
		settled := err == nil && p.tools.manifest.logged
		p.tools.manifest.mu.Unlock()
		if err != nil && pause == retryAfter && ctx.Err() == nil {
			p.logger.Warn("cannot read the server's tools, so calls to them are denied; check its url or command", "cause", err)
		}
		if settled {
			due, pause = time.After(interval), retryAfter
		} else {
			due, pause = time.After(pause), min(2*pause, viewLifetime)
		}
	}
}

// listenForChanges keeps a stream open to an HTTP server, to hear of changes while no client listens.
func (p *Proxy) listenForChanges(ctx context.Context) {
	for pause := retryAfter; ctx.Err() == nil; pause = min(2*pause, stdioRereadInterval) {
		opening, cancel := context.WithTimeout(ctx, ownRequestTimeout)
		server, err := p.connect(opening)
		cancel()
		if err == nil && p.listen(ctx, server) {
			pause = retryAfter
			p.toolsChanged(nil) // The server may have restarted, with other tools.
		}
		server.disconnect()
		parallel.Sleep(ctx, pause)
	}
}

// listen reads a stream of the server's notifications to its end, and reports whether it was one that lasted.
func (p *Proxy) listen(ctx context.Context, server peer) bool {
	method, request := http.MethodGet, jsonrpc.Message{}
	if server.session == "" {
		wanted := jsonrpc.Object{}.With("notifications", jsontext.Value(`{"toolsListChanged":true}`))
		method, request, server.version = http.MethodPost, jsonrpc.Request(newID(), wire.Listen, wanted), wire.StatelessVersion
	}
	started := time.Now()
	response, err := server.open(ctx, method, request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	for event, err := range wire.Events(response) {
		if err != nil {
			break
		}
		if m, _ := jsonrpc.Parse(event.Data); m.Method == wire.ToolsChanged {
			p.toolsChanged(nil)
		}
	}
	return response.StatusCode == http.StatusOK && time.Since(started) > retryAfter
}
