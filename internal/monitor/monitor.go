package monitor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify"
	"github.com/receiptlog/receiptlog/internal/durable"
	"github.com/receiptlog/receiptlog/internal/httpx"
	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
	"github.com/receiptlog/receiptlog/internal/monitor/auditor"
	"github.com/receiptlog/receiptlog/internal/monitor/cosigner"
	"github.com/receiptlog/receiptlog/internal/monitor/evidence"
	"github.com/receiptlog/receiptlog/internal/monitor/feed"
	"github.com/receiptlog/receiptlog/internal/monitor/mirror"
	"github.com/receiptlog/receiptlog/internal/monitor/webhook"
)

// Config says which log to follow, and how. Now and Logger are required.
type Config struct {
	// Dir is the monitor's data directory.
	Dir string
	// Trust is the log's trust file.
	Trust api.Trust
	// LogURL is the log's base URL. LogToken, if set, is sent to it as a bearer token.
	LogURL   string
	LogToken string
	// TilesURL, if set, is a bucket or CDN from which to read the checkpoint and
	// the tiles. Heartbeats still come from LogURL.
	TilesURL string
	// StaleAfter is the age of the last heartbeat at which the state turns stale.
	StaleAfter time.Duration
	// Webhook, if set, is the URL that findings are posted to.
	Webhook string
	Keys    StoredKeys
	Now     func() time.Time
	Logger  *slog.Logger
}

// Monitor is an open monitor. It follows its log while [Monitor.Run] runs.
type Monitor struct {
	Config
	// signer signs with the key that monitor.key holds or names.
	signer note.Signer
	// ownTrust is Config.Trust with this monitor's public keys added.
	ownTrust api.Trust
	verifier *verify.Verifier
	cosigner *cosigner.Cosigner

	// log and tiles are the same source unless Config.TilesURL is set.
	log, tiles *mirror.Source
	mirror     *mirror.Mirror
	ledger     *ledger.Ledger
	feed       *feed.Feed
	pending    *evidence.Folder[evidence.Pending]
	evidence   *evidence.Folder[api.Evidence]
	webhook    *webhook.Sender // nil if none is configured
	auditor    auditor.Auditor
	metrics    *httpx.Metrics
	// closers are run by Close, in reverse order.
	closers []func() error

	// checkMu serialises the checks of gossip. Without it, a checkpoint could be
	// saved as pending just after the pass that should have checked it.
	checkMu sync.Mutex
	// published is the ledger's size when the feed last signed a head.
	published atomic.Uint64
	// logSize is the largest tree size seen in a checkpoint that the log signed.
	logSize atomic.Uint64
	// followErr points to the result of the latest attempt to follow the log. It is nil before the first.
	followErr atomic.Pointer[error]
	replayState
}

// Open opens the monitor in cfg.Dir, creating it on first use, and locks the
// directory. It uses no network, so it works while the log is down.
func Open(ctx context.Context, cfg Config) (*Monitor, error) {
	m := &Monitor{Config: cfg}
	steps := []func(context.Context) error{m.configure, m.openDir, m.openKey, m.openLedger, m.openWebhook, m.resume}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return nil, errors.Join(err, m.Close())
		}
	}
	m.metrics = m.newMetrics()
	return m, nil
}

// Close closes the index and unlocks the directory. [Monitor.Run] and all
// requests must have ended.
func (m *Monitor) Close() (err error) {
	for _, closeOne := range slices.Backward(m.closers) {
		err = errors.Join(err, closeOne())
	}
	m.closers = nil
	return err
}

func (m *Monitor) path(name string) string { return filepath.Join(m.Dir, name) }

// configure validates the Config, and sets up the verifier and the HTTP clients.
func (m *Monitor) configure(context.Context) (err error) {
	if m.StaleAfter <= 0 {
		return errors.New("--stale-after must be above zero, such as 1m")
	}
	if m.verifier, err = verify.New(m.Trust); err != nil {
		return err
	}
	if m.log, err = mirror.NewSource(m.LogURL, m.LogToken); err != nil {
		return fmt.Errorf("--log: %w", err)
	}
	m.tiles = m.log
	if m.TilesURL != "" {
		if m.tiles, err = mirror.NewSource(m.TilesURL, ""); err != nil {
			return fmt.Errorf("--tiles: %w", err)
		}
	}
	m.closers = append(m.closers, func() error { m.log.Close(); m.tiles.Close(); return nil })
	return nil
}

// openDir locks the data directory, and opens the mirror and the pending and evidence folders.
func (m *Monitor) openDir(ctx context.Context) error {
	// Only logd has a keys folder. Sharing its directory would overwrite its trust.json.
	if _, err := os.Stat(m.path("keys")); err == nil {
		return fmt.Errorf("%s is a log's data directory; give the monitor one of its own with --data", m.Dir)
	}
	unlock, err := durable.Lock(m.Dir)
	if err != nil {
		return err
	}
	m.closers = append(m.closers, unlock)
	if m.mirror, err = mirror.Open(ctx, m.path("mirror"), m.verifier); err != nil {
		return err
	}
	if m.pending, err = evidence.Open[evidence.Pending](m.path("pending")); err != nil {
		return err
	}
	m.evidence, err = evidence.Open[api.Evidence](m.path("evidence"))
	return err
}

// openLedger opens the index and the ledger. An index that is damaged, or in
// another release's format, is emptied, and the first replay rebuilds it. An index
// of leaves that the mirror lacks is an error, since it means that data was lost.
func (m *Monitor) openLedger(ctx context.Context) error {
	err := m.openIndex(ctx)
	if errors.Is(err, ledger.ErrOtherFormat) {
		m.Logger.Info("rebuilding the index from the mirror, in this release's format")
		if err = m.clearIndex(); err == nil {
			err = m.openIndex(ctx)
		}
	}
	if errors.Is(err, index.ErrDamaged) {
		m.Logger.Warn("rebuilding the index from the mirror", "cause", err)
		if err = os.RemoveAll(m.path("index")); err == nil {
			err = m.openIndex(ctx)
		}
	}
	if errors.Is(err, ledger.ErrOtherHistory) {
		return fmt.Errorf("%w; part of %s was lost or replaced, so restore all of it, or start in a new directory", err, m.Dir)
	}
	return err
}

// clearIndex empties the index but for the findings, which keep their numbers and
// are not posted again. Those that came from gossip could not be rebuilt.
func (m *Monitor) clearIndex() error {
	db, err := index.Open(m.path("index"), m.Logger)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *index.Tx) error {
		tx.Clear(index.Findings, index.FindingsByLeaf, index.FindingCount, index.WebhookCursor)
		return nil
	})
	return errors.Join(err, db.Close())
}

// openIndex makes one attempt to open the index, and loads the stored
// revocations into a new feed. If it fails, it leaves the index closed.
func (m *Monitor) openIndex(ctx context.Context) error {
	db, err := index.Open(m.path("index"), m.Logger)
	if err != nil {
		return err
	}
	m.feed, m.feedFrom = feed.New(m.signer), 0
	m.ledger, err = ledger.Open(ctx, ledger.Config{Index: db, Tree: m.mirror, Follow: m.indexLeaf, Logger: m.Logger})
	if err == nil {
		err = db.Update(m.checkTablesVersion)
	}
	if err == nil {
		err = m.appendDeltasToFeed()
	}
	if err != nil {
		return errors.Join(err, db.Close())
	}
	m.closers = append(m.closers, db.Close)
	return nil
}

func (m *Monitor) openWebhook(context.Context) (err error) {
	if m.Webhook != "" {
		m.webhook, err = webhook.New(m.Webhook, m.ledger.Index, m.Status)
	}
	return err
}

// resume restores what the monitor was serving when it stopped: the log's known
// size, a finding for each evidence file, and the last revocation head.
func (m *Monitor) resume(context.Context) error {
	m.observeLogSize(m.mirror.Head().Size)
	for name, p := range m.pending.All() {
		head, err := m.verifier.Checkpoint(p.Checkpoint)
		if err != nil || head != p.Head || p.Format != evidence.PendingFormat {
			return fmt.Errorf("%s is damaged, or belongs to another log or release; move it away", m.pending.Path(name))
		}
		m.observeLogSize(p.Head.Size)
	}
	// Findings live in the index, which may have been rebuilt or lost its last updates.
	for name, e := range m.evidence.All() {
		if err := m.raiseEvidenceFinding(name, e); err != nil {
			return err
		}
	}
	err := m.publishSavedHeartbeat()
	if api.CodeOf(err) == api.CodeUnavailable {
		return nil // The key store is down, and catchUp tries again.
	}
	return err
}

// OwnTrust returns the log's trust file with this monitor's public keys added.
// Clients need it to verify what the monitor signs.
func (m *Monitor) OwnTrust() api.Trust { return m.ownTrust }

// TrustPath returns where the monitor keeps [Monitor.OwnTrust].
func (m *Monitor) TrustPath() string { return m.path("trust.json") }

// EvidencePath returns the path of an evidence file that [Monitor.Status] names.
func (m *Monitor) EvidencePath(name string) string { return m.evidence.Path(name) }
