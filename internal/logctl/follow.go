package logctl

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/durable"
	"github.com/receiptlog/receiptlog/internal/input"
)

// bookmark is how far --follow has got in a file. Losing it costs only time,
// since the log answers a repeat with the same anchor.
type bookmark struct {
	Version int    `json:"version"`
	Origin  string `json:"origin"`
	Count   int    `json:"count"`
	// Last is the SHA-256 of the last value that was dealt with.
	Last api.Hash `json:"last"`
}

// follow submits a growing file until ctx ends. When the file is replaced, it starts on the new one.
func (s *submission) follow(ctx context.Context, path string) error {
	if info, err := os.Stat(path); err != nil {
		warn("waiting for %s to appear", path)
	} else if info.IsDir() {
		return fmt.Errorf("%s is a folder, and --follow takes one file", path)
	}
	markPath := filepath.Join(s.Out, stemOf(path)+".bookmark")
	for {
		tail, err := input.OpenTail(ctx, path)
		if err != nil {
			return err
		}
		mark := resume(markPath, path, s.log.Verifier().Trust().Origin)
		skip := mark.Count
		err = inBatches(ctx, func(yield func(document) bool) {
			for value := range input.Values(tail) {
				if skip--; ctx.Err() != nil || skip < 0 && !yield(document{Value: value, path: path}) {
					return
				}
			}
		}, func(batch []document) error {
			if err := errors.Join(s.submit(ctx, batch), ctx.Err(), s.anchors.sync()); err != nil {
				return err
			}
			mark.Count, mark.Last = mark.Count+len(batch), sha256.Sum256(batch[len(batch)-1].Data)
			data, _ := json.Marshal(mark) // It holds nothing that can fail to encode.
			return durable.WriteFile(markPath, data, 0o644)
		})
		if err = errors.Join(err, tail.Close()); err != nil {
			return err
		}
	}
}

// resume returns the saved bookmark if it is of this log and still fits the file, or else a new one.
func resume(markPath, path, origin string) bookmark {
	var mark bookmark
	data, _ := os.ReadFile(markPath)
	if json.Unmarshal(data, &mark) == nil && mark.Version == 1 && mark.Origin == origin {
		count := 0
		for doc := range documents(path) {
			if count++; count < mark.Count {
				continue
			}
			if sha256.Sum256(doc.Data) == mark.Last {
				warn("resuming %s after its first %d statements", path, mark.Count)
				return mark
			}
			break
		}
	}
	return bookmark{Version: 1, Origin: origin}
}
