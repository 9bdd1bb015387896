package httpx

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// shutdownGrace is how long requests in flight may take once a stop has begun.
const shutdownGrace = 10 * time.Second

type shutdownKey struct{}

// NewServer returns a server that gives a client so long to send a request.
func NewServer(handler http.Handler, clientTimeout time.Duration, logger *slog.Logger) *http.Server {
	return &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: min(clientTimeout, 10*time.Second),
		ReadTimeout:       clientTimeout,
		WriteTimeout:      MaxWait + max(2*clientTimeout, 30*time.Second),
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: clientTimeout},
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
}

// Serve answers requests until ctx ends, and then lets those in flight finish.
// It speaks TLS if the server has a configuration for that.
func Serve(ctx context.Context, server *http.Server, listener net.Listener) error {
	server.BaseContext = func(net.Listener) context.Context {
		return context.WithValue(context.Background(), shutdownKey{}, ctx)
	}
	failed := make(chan error, 1)
	go func() {
		if server.TLSConfig != nil {
			failed <- server.ServeTLS(listener, "", "")
		} else {
			failed <- server.Serve(listener)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	if err := server.Shutdown(grace); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return server.Close()
}

// UntilShutdown returns the request's context, which also ends when the server
// begins to stop. A long poll waits on it, so that it does not hold a stop up.
func UntilShutdown(r *http.Request) context.Context {
	serving, ok := r.Context().Value(shutdownKey{}).(context.Context)
	if !ok {
		return r.Context()
	}
	ctx, cancel := context.WithCancel(r.Context())
	release := context.AfterFunc(serving, cancel)
	context.AfterFunc(r.Context(), func() { release() })
	return ctx
}
