package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/receiptlog/receiptlog/internal/datadir"
	"github.com/receiptlog/receiptlog/internal/input"
)

type create struct {
	Origin string   `required:"" help:"The name of the new log, such as log.example.com/receipts. It cannot be changed later." placeholder:"NAME"`
	Roots  []string `name:"tsa-root" help:"Root certificates of outside time-stamp authorities, to pin in the policy." placeholder:"FILE"`
	Stores stores   `embed:"" group:"Shared storage, for replicas"`
}

func (c *create) Run(ctx context.Context, dir datadir.Dir, logger *slog.Logger) (err error) {
	genesis := datadir.Genesis{Origin: c.Origin, Now: time.Now(), Logger: logger}
	if genesis.Shared, err = c.Stores.config(); err != nil {
		return err
	}
	if genesis.OutsideRoots, err = input.Certificates(c.Roots...); err != nil {
		return err
	}
	unlock, err := dir.Lock()
	if err != nil {
		return err
	}
	if err := errors.Join(dir.Create(ctx, genesis), unlock()); err != nil {
		return err
	}
	place, next := dir.Log(), fmt.Sprintf("Next, serve it:\n  logd --data %s", dir)
	if genesis.Shared != nil {
		place, next = genesis.Shared.Location(), "Next, start each replica with the same storage settings, a data directory of its own, and --keys naming a copy of the keys."
	}
	fmt.Printf("Created %s in %s\n  Keys        %s\n  Admin key   %s\n  Trust file  %s\n%s\n", c.Origin, place, dir.Keys(), dir.AdminKey(), dir.Trust(), next)
	return nil
}
