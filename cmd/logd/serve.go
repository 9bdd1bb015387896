package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/receiptlog/receiptlog/internal/access"
	"github.com/receiptlog/receiptlog/internal/cli"
	"github.com/receiptlog/receiptlog/internal/datadir"
	"github.com/receiptlog/receiptlog/internal/server"
)

const defaultURL = "http://127.0.0.1:8420"

type serve struct {
	Listen string `help:"The address to serve on." default:"127.0.0.1:8420" placeholder:"HOST:PORT"`
	Origin string `help:"The name of a new log, such as log.example.com/receipts. It cannot be changed later."`

	Access      access.Flags `embed:"" group:"Access"`
	Authorities authorities  `embed:"" group:"Outside time-stamp authorities"`
	Witnesses   witnesses    `embed:"" group:"Witnesses"`
}

func (c *serve) Run(ctx context.Context, dir datadir.Dir, logger *slog.Logger) error {
	cfg := server.Config{Dir: dir, Origin: c.Origin, Now: time.Now, Logger: logger}
	if err := c.Authorities.configure(&cfg); err != nil {
		return err
	}
	if err := c.Witnesses.configure(&cfg); err != nil {
		return err
	}
	door, err := c.Access.Open(c.Listen)
	if err != nil {
		return err
	}
	defer door.Close()
	s, err := server.Open(ctx, cfg)
	if err != nil {
		return err
	}
	if err = greet(s, door.URL()); err == nil {
		err = door.Serve(ctx, s, logger)
	}
	if err = errors.Join(err, s.Close()); err == nil {
		logger.Info("stopped", "size", s.Size())
	}
	return err
}

func greet(s *server.Server, url string) error {
	trust, err := s.Trust()
	if err != nil {
		return err
	}
	state := "with " + cli.Count(s.Size(), "leaf", "leaves")
	if s.Created {
		state = "a new log"
	}
	logFlag := ""
	if url != defaultURL {
		logFlag = " --log " + url
	}
	fmt.Printf(`Serving %s, %s
  URL         %s
  Trust file  %s
Next, register the keys of a gateway:
  logctl keys add%s --key %s --issuer demo testdata/tour/gateway.jwks
`, trust.Origin, state, url, s.Dir.Trust(), logFlag, s.Dir.AdminKey())
	return nil
}
