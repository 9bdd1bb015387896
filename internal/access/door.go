// Package access decides who may reach a server, and how much of it they may use.
package access

import (
	"context"
	"log/slog"
	"net"

	"github.com/go-chi/chi/v5"

	"github.com/receiptlog/receiptlog/internal/cli"
	"github.com/receiptlog/receiptlog/internal/httpx"
)

// Flags are the access flags of both servers.
type Flags struct{}

// Service is logd or the monitor.
type Service interface {
	Handler() *chi.Mux
	Metrics() *httpx.Metrics
}

// Door is a listening socket, and the rules for those who come through it.
type Door struct{ listener net.Listener }

// Open listens on address.
func (Flags) Open(address string) (*Door, error) {
	listener, err := cli.Listen(address)
	return &Door{listener}, err
}

// URL returns where the server is reached.
func (d *Door) URL() string { return "http://" + d.listener.Addr().String() }

// Serve answers requests until ctx ends.
func (d *Door) Serve(ctx context.Context, service Service, logger *slog.Logger) error {
	return httpx.Serve(ctx, d.listener, service.Handler(), logger)
}

// Close stops listening.
func (d *Door) Close() { _ = d.listener.Close() } // Serve may have closed it.
