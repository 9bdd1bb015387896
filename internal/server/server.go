// Package server is logd: it opens a log, and serves its routes.
// api/openapi.yaml describes them.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/datadir"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/log"
	"github.com/receiptlog/receiptlog/internal/log/shared"
	"github.com/receiptlog/receiptlog/internal/prover"
	"github.com/receiptlog/receiptlog/internal/sequencer"
	"github.com/receiptlog/receiptlog/internal/tsa"
	"github.com/receiptlog/receiptlog/internal/witness"
)

// Config says which log to serve, and how.
type Config struct {
	Dir datadir.Dir
	// Origin, if set, names a new log, or must be that of the existing one.
	Origin string
	// Shared, if set, makes this server one of several replicas.
	Shared *shared.Config
	// OutsideRoots go into the policy of a new log, or must be in that of the existing one.
	OutsideRoots []string
	// Outside, if set, is the source of every stamp.
	Outside *tsa.Outside
	// Countersigner, if set, dates the tree every CountersignEvery while it grows.
	Countersigner    *tsa.Outside
	CountersignEvery time.Duration
	// Witnesses, if it has a policy, says who cosigns the checkpoints.
	Witnesses witness.Settings
	// Now is the log's one clock.
	Now    func() time.Time
	Logger *slog.Logger
}

// Server is an open log.
type Server struct {
	Config
	// Created reports that the log is new.
	Created bool

	keys      *datadir.Keys
	log       *log.Log
	ledger    *ledger.Ledger
	sequencer *sequencer.Sequencer
	prover    *prover.Prover
	witnesses *witness.Gatherer
	metrics   *metrics
	closers   []func() error

	trust struct {
		sync.Mutex
		// head is the last change at the time that file was written.
		head api.Hash
		file api.Trust
	}
}

// Open opens the log in cfg.Dir, and catches up with it. In an empty directory
// it creates one, unless the log is shared.
func Open(ctx context.Context, cfg Config) (*Server, error) {
	s := &Server{Config: cfg}
	for _, step := range []func(context.Context) error{s.openDir, s.openLog, s.openLedger, s.checkPolicy, s.start} {
		if err := step(ctx); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// Close publishes what is left, and unlocks the directory.
func (s *Server) Close() (err error) {
	for _, closeOne := range slices.Backward(s.closers) {
		err = errors.Join(err, closeOne())
	}
	s.closers = nil
	return err
}

func (s *Server) openDir(ctx context.Context) error {
	unlock, err := s.Dir.Lock()
	if err != nil {
		return err
	}
	s.closers = append(s.closers, unlock)
	if s.Dir.IsFresh() {
		if s.Shared != nil {
			return fmt.Errorf("%s holds no keys; create a shared log with logd create, then give each replica a copy of its keys folder", s.Dir)
		}
		if (s.Outside != nil || s.Countersigner != nil) && len(s.OutsideRoots) == 0 {
			return errors.New("an outside time-stamp authority needs its root certificate pinned; give it with --tsa-root")
		}
		if err := s.Dir.Create(ctx, datadir.Genesis{Origin: s.Origin, OutsideRoots: s.OutsideRoots, Now: s.Now(), Logger: s.Logger}); err != nil {
			return err
		}
		s.Created = true
	}
	if s.keys, err = datadir.LoadKeys(s.Dir.Keys()); err != nil {
		return err
	}
	if origin := s.keys.Signer.Name(); s.Origin != "" && s.Origin != origin {
		return fmt.Errorf("%s holds the log %s, not %s; drop --origin, or choose another directory", s.Dir, origin, s.Origin)
	}
	return nil
}

func (s *Server) openLog(ctx context.Context) (err error) {
	s.log, err = log.Open(ctx, log.Config{Dir: s.Dir.Log(), Shared: s.Shared, Signer: s.keys.Signer, Verifier: s.keys.Verifier, Logger: s.Logger})
	if err == nil {
		s.closers = append(s.closers, s.log.Close)
	}
	return err
}

func (s *Server) openLedger(ctx context.Context) error {
	err := s.replayInto(ctx)
	if errors.Is(err, index.ErrDamaged) || errors.Is(err, ledger.ErrOtherFormat) {
		s.Logger.Warn("rebuilding the index from the log", "cause", err)
		if err = os.RemoveAll(s.Dir.Index()); err == nil {
			err = s.replayInto(ctx)
		}
	}
	if errors.Is(err, ledger.ErrOtherHistory) {
		return fmt.Errorf("%w; the log was rolled back or replaced, and signing more would fork it; see \"A restored backup\" in docs/operations.md", err)
	}
	return err
}

func (s *Server) replayInto(ctx context.Context) error {
	db, err := index.Open(s.Dir.Index(), s.Logger)
	if err != nil {
		return err
	}
	if s.ledger, err = ledger.Open(ctx, ledger.Config{Index: db, Tree: s.log, Logger: s.Logger}); err == nil {
		err = s.ledger.Replay(ctx, s.log.Head().Size, nil, nil)
	}
	if err != nil {
		return errors.Join(err, db.Close())
	}
	s.closers = append(s.closers, db.Close)
	return nil
}

// checkPolicy holds the keys and the flags against the policy in force.
func (s *Server) checkPolicy(context.Context) error {
	policy := s.ledger.Current().Policy
	if err := s.keys.Check(policy); err != nil {
		return err
	}
	const remedy = "start without it, add the root with logctl policy set --add-tsa-root, and start again"
	pinned := make([]api.Hash, len(policy.TSARoots))
	for i, root := range policy.TSARoots {
		pinned[i] = datadir.Fingerprint(root)
	}
	for _, root := range s.OutsideRoots {
		if !slices.Contains(pinned, datadir.Fingerprint(root)) {
			return errors.New("a certificate given with --tsa-root is not in the log's policy; " + remedy)
		}
	}
	hasOutside := slices.ContainsFunc(pinned, func(root api.Hash) bool { return !slices.Contains(policy.EmbeddedTSARoots, root) })
	if (s.Outside != nil || s.Countersigner != nil) && !hasOutside {
		return errors.New("an outside time-stamp authority is given, and the log's policy pins none; " + remedy)
	}
	return nil
}

func (s *Server) start(ctx context.Context) (err error) {
	if _, err := s.Trust(); err != nil {
		return err
	}
	if s.prover, err = prover.New(s.log, s.ledger, s.keys.Receipt); err != nil {
		return err
	}
	s.metrics = newMetrics(s)
	if err := s.askWitnesses(ctx); err != nil {
		return err
	}
	s.sequencer = sequencer.Start(sequencer.Config{
		Log: s.log, Ledger: s.ledger, Embedded: s.keys.Authority, Outside: s.Outside,
		Countersigner: s.Countersigner, CountersignEvery: s.CountersignEvery,
		Now: s.Now, Metrics: s.metrics.stages, Logger: s.Logger,
	})
	s.closers = append(s.closers, func() error { s.sequencer.Close(); return nil })
	if s.Created && s.Outside == nil {
		return s.sequencer.AwaitStamp(ctx, 0)
	}
	return nil
}

// Trust returns the trust file, which it first rewrites if the policy has changed.
func (s *Server) Trust() (api.Trust, error) {
	s.trust.Lock()
	defer s.trust.Unlock()
	if current := s.ledger.Current(); current.Head != s.trust.head {
		file, err := s.Dir.WriteTrust(current.Trust)
		if err != nil {
			return file, err
		}
		s.trust.head, s.trust.file = current.Head, file
	}
	return s.trust.file, nil
}

// Size returns how many leaves the log has.
func (s *Server) Size() uint64 { return s.log.Head().Size }
