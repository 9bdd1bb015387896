package log

import (
	"context"
	"fmt"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

var errReadOnly = fmt.Errorf("%w: it is open read-only", ErrStopped)

// OpenReadOnly opens a log at its present head, even a retired one. It serves
// leaves, proofs and checkpoints. [Log.Append] and [Log.Heartbeat] return
// [ErrStopped], though [Log.Err] is nil.
func OpenReadOnly(ctx context.Context, cfg Config) (*Log, error) {
	open := openLocalReadOnly
	if cfg.Shared != nil {
		open = openSharedReadOnly
	}
	l, err := open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	l.writer = readOnly{}
	return l, nil
}

func openLocalReadOnly(ctx context.Context, cfg Config) (*Log, error) {
	found, err := readLocal(ctx, cfg)
	if err != nil {
		return nil, err
	}
	if err := found.Settle(); err != nil {
		return nil, fmt.Errorf("the journal's last record must be synced before it is signed: %w; %s", err, diskRemedy)
	}
	return newLog(cfg, found.tree)
}

func openSharedReadOnly(ctx context.Context, cfg Config) (*Log, error) {
	b, err := connect(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer b.Close() // the database; only the bucket is read
	return b.openLog(ctx, cfg)
}

type readOnly struct{}

func (readOnly) append(context.Context, [][]byte, func(api.TreeHead) []byte) error {
	return errReadOnly
}

// currentAt refuses, because the log may have gone on elsewhere.
func (readOnly) currentAt(time.Time) (time.Time, error) { return time.Time{}, errReadOnly }

func (readOnly) publishSoon() {}
func (readOnly) close() error { return nil }
