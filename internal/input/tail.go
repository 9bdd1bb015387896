package input

import (
	"context"
	"errors"
	"io"
	"os"
	"time"
)

const tailInterval = 50 * time.Millisecond

// Tail reads a file as it grows. It ends when the file is replaced or cut short,
// and fails when its context ends.
type Tail struct {
	ctx  context.Context
	file *os.File
	read int64
}

// OpenTail opens a file at its start. If there is none yet, it waits for one.
func OpenTail(ctx context.Context, path string) (*Tail, error) {
	for {
		file, err := os.Open(path)
		if !errors.Is(err, os.ErrNotExist) {
			return &Tail{ctx: ctx, file: file}, err
		}
		if err := pause(ctx); err != nil {
			return nil, err
		}
	}
}

func (t *Tail) Read(p []byte) (int, error) {
	for {
		// Looking first leaves no gap in which a last write to the old file could be missed.
		replaced := t.replaced()
		n, err := t.file.Read(p)
		if t.read += int64(n); !errors.Is(err, io.EOF) || replaced {
			return n, err
		}
		if err := pause(t.ctx); err != nil {
			return 0, err
		}
	}
}

// Close closes the file.
func (t *Tail) Close() error { return t.file.Close() }

func (t *Tail) replaced() bool {
	named, err := os.Stat(t.file.Name())
	if err != nil {
		return false // A writer may still hold the old file, until the new one is there.
	}
	open, err := t.file.Stat()
	return err == nil && (!os.SameFile(named, open) || open.Size() < t.read)
}

func pause(ctx context.Context) error {
	select {
	case <-time.After(tailInterval):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
