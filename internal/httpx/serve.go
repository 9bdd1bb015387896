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

// Serve answers requests until ctx ends, and then lets those in flight finish.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, logger *slog.Logger) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       MaxWait + 30*time.Second,
		WriteTimeout:      MaxWait + 30*time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		BaseContext: func(net.Listener) context.Context {
			return context.WithValue(context.Background(), shutdownKey{}, ctx)
		},
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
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
