package log

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/api/layout"
	"github.com/transparency-dev/tessera/storage/posix"
	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/log/journal"
	"github.com/receiptlog/receiptlog/internal/log/tree"
)

const (
	// leafOverhead is about what a leaf costs in memory beyond its bytes.
	leafOverhead = 128
	// never keeps Tessera from storing checkpoints. It would store one before its
	// tiles are read back, and goes by a file's date, which a clock can upset.
	never = 100 * 365 * 24 * time.Hour
)

// tuning holds the sizes and intervals of a local log. Tests shrink them.
type tuning struct {
	journal journal.Options
	// publishInterval trades the age of the stored tiles against rewriting the
	// unfinished bundle, which Tessera does for each batch.
	publishInterval time.Duration
	// maxBacklog is the weight of unpublished leaves past which Append is refused.
	maxBacklog int64
}

var defaultTuning = tuning{
	journal:         journal.Options{SegmentBytes: 8 << 20},
	publishInterval: time.Second,
	maxBacklog:      64 << 20,
}

// local commits to a journal, and feeds Tessera in the background.
type local struct {
	log    *Log
	tuning tuning
	tiles  tileDir

	mu      sync.Mutex // held to change the log's tree
	journal *journal.Journal
	closed  bool

	appender    *tessera.Appender
	stopTessera func()
	published   uint64       // Tessera's size
	backlog     atomic.Int64 // the weight of the leaves beyond it

	wake, quit, done chan struct{}
}

// start runs Tessera and the goroutine that feeds it.
func (w *local) start(ctx context.Context, key note.Signer) error {
	if err := w.storeCheckpoint(ctx); err != nil {
		return err
	}
	if err := w.tiles.touchLock(); err != nil {
		return err
	}
	waiting, err := w.log.Leaves(ctx, w.published, w.log.Head().Size)
	if err != nil {
		return err
	}
	w.backlog.Store(weight(waiting))

	ctx = context.WithoutCancel(ctx)
	options := appendOptions(key, func(head api.TreeHead) ([]byte, error) {
		signature, err := w.log.guard.Sign(ctx, head)
		return signature, w.log.vet(err)
	}).
		WithCheckpointInterval(never).
		WithCheckpointRepublishInterval(0).
		WithGarbageCollectionInterval(0) // release does it, at once and at any rate
	driver, err := posix.New(ctx, posix.Config{Path: string(w.tiles)})
	if err != nil {
		return err
	}
	if w.appender, w.stopTessera, err = startAppender(ctx, driver, options); err != nil {
		w.stopTessera()
		return fmt.Errorf("open %s: %w", w.tiles, err)
	}
	w.wake, w.quit, w.done = make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	go w.run(ctx)
	return nil
}

func (w *local) append(ctx context.Context, given [][]byte, seal func(api.TreeHead) []byte) error {
	if w.backlog.Load() > w.tuning.maxBacklog {
		return fmt.Errorf("%w: writing the tiles is too far behind", ErrBusy)
	}
	leaves := make([][]byte, len(given), len(given)+1)
	for i, leaf := range given {
		leaves[i] = bytes.Clone(leaf)
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return errClosed
	}
	before := w.log.tree()
	after := before.Extend(leaves...)
	if seal != nil {
		if last := bytes.Clone(seal(after.Head())); last != nil {
			if err := checkLeaves(last); err != nil {
				return err
			}
			leaves, after = append(leaves, last), after.Extend(last)
		}
	}
	if err := w.log.Err(); err != nil || len(leaves) == 0 {
		return err
	}
	if err := w.journal.Append(before, leaves, after.Head()); err != nil {
		return w.log.stop(err, writeRemedy(err))
	}
	backlog := w.backlog.Add(weight(leaves))
	if err := w.log.advance(ctx, after); err != nil {
		return w.log.stop(err, forkRemedy)
	}
	if backlog > w.tuning.maxBacklog/16 {
		w.publishSoon()
	}
	return nil
}

func weight(leaves [][]byte) (total int64) {
	for _, leaf := range leaves {
		total += int64(len(leaf) + leafOverhead)
	}
	return total
}

func (w *local) publishSoon() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// currentAt needs no check: this process alone acknowledges leaves.
func (w *local) currentAt(now time.Time) (time.Time, error) { return now, nil }

func (w *local) run(ctx context.Context) {
	defer close(w.done)
	defer w.stopTessera()
	ticker := time.NewTicker(w.tuning.publishInterval)
	defer ticker.Stop()
	for quitting := false; !quitting; {
		select {
		case <-ticker.C:
		case <-w.wake:
		case <-w.quit:
			quitting = true
		}
		before := time.Now()
		if err := w.publish(ctx); err != nil {
			_ = w.log.stop(err, writeRemedy(err))
		}
		if w.log.Err() != nil {
			return
		}
		w.log.published.Store(&before)
	}
}

// publish brings Tessera up to the present head.
func (w *local) publish(ctx context.Context) error {
	t := w.log.tree()
	leaves, err := t.Leaves(ctx, w.published, t.Head().Size)
	if err != nil {
		return err
	}
	for len(leaves) > 0 && w.log.Err() == nil {
		if err := w.checkEdge(ctx, t); err != nil {
			return err
		}
		indexes, err := addGroup(ctx, w.appender, leaves)
		if err != nil {
			return fmt.Errorf("write the tiles: %w", err)
		}
		from := w.published
		for _, index := range indexes {
			if index != w.published {
				return &tree.DamageError{Path: string(w.tiles), Problem: fmt.Sprintf("took leaf %d as leaf %d", w.published, index)}
			}
			w.published++
		}
		if err := w.tiles.compare(ctx, t, from, w.published); err != nil {
			return err
		}
		if err := w.storeCheckpoint(ctx); err != nil {
			return err
		}
		if err := w.release(ctx); err != nil {
			return err
		}
		w.backlog.Add(-weight(leaves[:len(indexes)]))
		leaves = leaves[len(indexes):]
	}
	return nil
}

// checkEdge checks all that Tessera takes on trust for its next batch. Without its
// state it would start again at index 0, over bundles that have no other copy.
func (w *local) checkEdge(ctx context.Context, t *tree.Tree) error {
	state, err := w.tiles.state(ctx)
	if err != nil {
		return err
	}
	if state.Size != w.published {
		return &tree.DamageError{Path: statePath, Problem: fmt.Sprintf("counts %d leaves, not %d", state.Size, w.published)}
	}
	if err := w.tiles.compare(ctx, t, w.published, w.published); err != nil {
		return err
	}
	return w.tiles.touchLock()
}

func (w *local) storeCheckpoint(ctx context.Context) error {
	signed, err := w.log.Checkpoint(ctx, w.published)
	if err != nil {
		return err
	}
	return w.tiles.write(layout.CheckpointPath, []byte(signed))
}

// release lets go of every other copy of the full tiles and bundles, which must
// have been read back: the partial files, the memory and the journal's segments.
func (w *local) release(ctx context.Context) error {
	held, full := w.log.tree().Held(), w.published-w.published%tree.Width
	if full == held {
		return nil
	}
	if err := w.tiles.removePartials(held, full); err != nil {
		return err
	}
	if err := w.journal.Drop(full); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.advance(ctx, w.log.tree().Release(full))
}

func (w *local) close() error {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	close(w.quit)
	<-w.done
	return errors.Join(w.log.Err(), w.journal.Close())
}
