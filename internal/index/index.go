// Package index keeps typed tables that are derived from a log's leaves, in one
// Pebble database. Each package that needs a table declares it with [NewTable],
// under a [Prefix] from the one list in this package, and reads or writes it
// inside [DB.View] or [DB.Update].
//
// An update is atomic, and is synced within a second. So after a crash the index
// may be behind the log, never ahead of it, and its owner replays the rest. An index
// that is ahead shows that the log has been rolled back.
package index

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// ErrDamaged reports an index that cannot be read. Deleting it loses nothing.
var ErrDamaged = errors.New("the index is damaged")

// DB is an open index.
type DB struct {
	dir      string
	pebble   *pebble.DB
	updating sync.Mutex
	updates  uint64
	filter   *keyFilter

	// unsynced has a value while an update waits for its sync.
	unsynced chan struct{}
	closing  chan struct{}
	workers  sync.WaitGroup
}

// syncInterval is the longest that an update waits for its sync to begin.
const syncInterval = 250 * time.Millisecond

// Open opens the index in dir, or makes an empty one.
func Open(dir string, logger *slog.Logger) (*DB, error) {
	options := &pebble.Options{
		Logger:       pebbleLogger{logger},
		FS:           modestFS{vfs.Default},
		CacheSize:    96 << 20,
		MemTableSize: 32 << 20,
		// Keys are hashes, so every flush overlaps all of the level below.
		// Gathering more flushes first rewrites that level less often.
		L0CompactionThreshold: 8,
		L0StopWritesThreshold: 48,
		LBaseMaxBytes:         256 << 20,
		EventListener: &pebble.EventListener{
			// Left to itself, Pebble ends the process when it reads a bad block.
			DataCorruption:  func(pebble.DataCorruptionInfo) {},
			BackgroundError: pebbleLogger{logger}.backgroundError,
		},
	}
	for i := range options.Levels {
		options.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
		options.Levels[i].Compression = func() *sstable.CompressionProfile { return sstable.SnappyCompression }
	}
	err := CheckUnlocked(dir)
	if err != nil {
		return nil, err
	}
	db := &DB{dir: dir, filter: newKeyFilter(), unsynced: make(chan struct{}, 1), closing: make(chan struct{})}
	if db.pebble, err = pebble.Open(dir, options); err != nil {
		return nil, db.explain(err)
	}
	db.workers.Go(db.syncLoop)
	db.workers.Go(func() { db.filter.load(db.pebble, db.closing) })
	tx := &Tx{reader: db.pebble, filter: db.filter}
	if db.updates, err = countUpdates(tx); err != nil || tx.err != nil {
		return nil, errors.Join(db.explain(errors.Join(tx.err, err)), db.Close())
	}
	return db, nil
}

// Close writes out what is buffered.
func (db *DB) Close() error {
	close(db.closing)
	db.workers.Wait()
	return db.pebble.Close()
}

// CheckUnlocked fails if another process has the index in dir open.
func CheckUnlocked(dir string) error {
	lock, err := pebble.LockDirectory(dir, vfs.Default)
	if errors.Is(err, syscall.EAGAIN) {
		return fmt.Errorf("another process uses the index in %s; stop it, or choose another directory", dir)
	} else if err != nil {
		return nil //nolint:nilerr // There is no index yet, or opening it will say what is wrong.
	}
	return lock.Close()
}

// syncLoop keeps syncs off the path of updates, and does nothing while there are none.
func (db *DB) syncLoop() {
	for {
		select {
		case <-db.unsynced:
		case <-db.closing:
			return
		}
		_ = db.pebble.LogData(nil, pebble.Sync) // Pebble ends the process if it cannot write its log.
		select {
		case <-time.After(syncInterval):
		case <-db.closing:
			return
		}
	}
}

// View runs read. It sees each update whole, and may see later ones as it goes.
func (db *DB) View(read func(*Tx) error) error {
	tx := &Tx{reader: db.pebble, filter: db.filter}
	return db.finish(tx, read(tx))
}

// Update runs write, and keeps all of its changes or none. Callers take turns.
func (db *DB) Update(write func(*Tx) error) error {
	db.updating.Lock()
	defer db.updating.Unlock()
	batch := db.pebble.NewIndexedBatch()
	defer batch.Close()
	tx := &Tx{reader: batch, batch: batch, filter: db.filter}
	markUpdate(tx, db.updates+1)
	if err := db.finish(tx, write(tx)); err != nil {
		return err
	}
	db.updates++
	err := batch.Commit(pebble.NoSync)
	select {
	case db.unsynced <- struct{}{}:
	default:
	}
	return err
}

// finish puts a failed read first, since whatever followed from it is unsound.
func (db *DB) finish(tx *Tx, err error) error {
	if tx.err != nil {
		return db.explain(tx.err)
	}
	return err
}

func (db *DB) explain(err error) error {
	return fmt.Errorf("%w, or its disk is failing: %w; it holds nothing of its own, so stop the server and delete %s to have it rebuilt", ErrDamaged, err, db.dir)
}

// Tx is one view or update. A failed read looks like a missing row, and fails
// the whole of it, so that code inside need not check each one.
type Tx struct {
	reader pebble.Reader
	batch  *pebble.Batch
	filter *keyFilter
	err    error
}

func (tx *Tx) ok(err error) bool {
	if tx.err == nil {
		tx.err = err
	}
	return err == nil
}

type pebbleLogger struct{ *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.Debug("index: " + fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.Error("index: " + fmt.Sprintf(format, args...))
}

// backgroundError gives up on a full disk. Pebble would try again at once and for
// ever, and a start would never end.
func (l pebbleLogger) backgroundError(err error) {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		l.Fatalf("%v", err)
	}
	l.Errorf("%v", err)
}

// Fatalf must not return: Pebble has found that it cannot go on writing.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.Error("the index cannot be written; free some space or replace the disk, and start again", "error", fmt.Sprintf(format, args...))
	os.Exit(1)
}
