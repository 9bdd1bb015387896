package datadir

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/internal/durable"
	"github.com/receiptlog/receiptlog/internal/log"
	"github.com/receiptlog/receiptlog/internal/log/shared"
)

// Genesis says what log to create.
type Genesis struct {
	// Origin names the log. If it is empty, a name is made up.
	Origin string
	// OutsideRoots are the PEM roots of outside time-stamp authorities.
	OutsideRoots []string
	// Shared, if set, holds the log in place of the directory.
	Shared *shared.Config
	Now    time.Time
	Logger *slog.Logger
}

// Create makes fresh keys, and a log whose only leaf is its policy. The caller holds the lock.
func (d Dir) Create(ctx context.Context, g Genesis) error {
	if !d.IsFresh() {
		return fmt.Errorf("%s exists, so %s holds a log or part of one; choose an empty directory", d.firstPart(), d)
	}
	if g.Origin == "" {
		g.Origin = "receiptlog.localhost/" + strings.ToLower(rand.Text()[:10])
	}
	if !utf8.ValidString(g.Origin) || strings.Contains(g.Origin, "://") ||
		strings.ContainsFunc(g.Origin, func(r rune) bool { return r == '+' || unicode.IsSpace(r) || unicode.IsControl(r) }) {
		return fmt.Errorf("the origin %q must have no scheme, space or plus sign; write it like log.example.com/receipts", g.Origin)
	}
	if err := d.clear(); err != nil {
		return err
	}
	keys, err := generateKeys(d.Keys(), g.Origin)
	if err != nil {
		return err
	}
	policy, err := firstPolicy(keys, g)
	if err != nil {
		return err
	}
	leaf, err := d.signAsFirstAdmin(policy)
	if err != nil {
		return err
	}
	if err := d.startLog(ctx, keys, g, leaf); err != nil {
		return err
	}
	if _, err := d.WriteTrust(api.Trust{Version: api.TrustVersion, LogKeys: policy.LogKeys, PolicyHash: api.LeafHash(leaf)}); err != nil {
		return err
	}
	if err := os.Remove(d.unfinished()); err != nil {
		return err
	}
	return durable.SyncDir(string(d))
}

// clear marks the creation as unfinished, and removes what an earlier attempt left.
func (d Dir) clear() error {
	err := durable.WriteFile(d.unfinished(), []byte("This log is being created. If that is cut short, logd starts it again.\n"), 0o644)
	for _, part := range d.parts() {
		if err == nil {
			err = os.RemoveAll(part)
		}
	}
	return err
}

func firstPolicy(keys *Keys, g Genesis) (*api.Policy, error) {
	root, err := keys.NewAuthority(g.Now)
	if err != nil {
		return nil, err
	}
	receipt, err := jwk.New(keys.Receipt.Public(), "")
	return &api.Policy{Rules: api.Rules, LogKeys: api.LogKeys{
		Origin:           g.Origin,
		CheckpointKey:    keys.VerifierKey,
		ReceiptKeys:      jwk.Set{Keys: []jwk.Key{receipt}},
		TSARoots:         append([]string{root}, g.OutsideRoots...),
		EmbeddedTSARoots: []api.Hash{Fingerprint(root)},
	}}, err
}

// signAsFirstAdmin makes and saves an admin key, adds it to the policy, and returns leaf 0.
func (d Dir) signAsFirstAdmin(policy *api.Policy) ([]byte, error) {
	admin, err := jwk.Generate(jwk.EdDSA, "admin")
	if err != nil {
		return nil, err
	}
	secret, err := admin.Export()
	if err == nil {
		err = durable.WriteFile(d.AdminKey(), secret, secretMode)
	}
	if err != nil {
		return nil, err
	}
	policy.AdminKeys.Keys = []jwk.Key{admin.Public()}
	return record.Change{Origin: policy.Origin, Policy: policy}.Sign(admin)
}

func (d Dir) startLog(ctx context.Context, keys *Keys, g Genesis, leaf []byte) error {
	if g.Shared == nil {
		if err := os.Mkdir(d.Log(), 0o750); err != nil {
			return err
		}
	}
	created, err := log.Create(ctx, log.Config{Dir: d.Log(), Shared: g.Shared, Signer: keys.Signer, Verifier: keys.Verifier, Logger: g.Logger})
	if err != nil {
		return err
	}
	grown := created.Grown()
	if err = created.Append(ctx, [][]byte{leaf}, nil); err == nil {
		select {
		case <-grown:
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return errors.Join(err, created.Close())
}
