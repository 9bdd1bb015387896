package logctl

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/internal/cli"
	"github.com/receiptlog/receiptlog/internal/input"
)

// Revoke is logctl revoke.
type Revoke struct {
	File string `arg:"" optional:"" help:"The statement to revoke. For a digest, the anchor file that --hash-only saved."`
	LogFlags
	Key       string `required:"" help:"The private key of the statement's signer, of an ancestor's, or of an authority." placeholder:"FILE"`
	TargetKey string `help:"Revoke a key instead, by its kid, its hash or its file." placeholder:"KEY"`
	Reason    string `help:"Why. The log publishes it."`
	Cascade   bool   `help:"Also revoke all that was delegated from the statement. For AgentROA that always happens."`
	Output
}

// Run signs and logs a revocation.
func (c *Revoke) Run(ctx context.Context) error {
	if (c.File == "") == (c.TargetKey == "") {
		return errors.New("name what to revoke: either a statement's file, or a key with --target-key")
	}
	key, err := input.PrivateKey(c.Key)
	if err != nil {
		return err
	}
	log, err := c.connect(ctx)
	if err != nil {
		return err
	}
	describe := c.statementTarget
	if c.TargetKey != "" {
		describe = c.keyTarget
	}
	target, effect, err := describe(ctx, log)
	if err != nil {
		return c.explain(err)
	}
	signed, err := record.Revocation{Target: target, Reason: c.Reason, Cascade: c.Cascade}.Sign(key)
	if err != nil {
		return err
	}
	anchor, err := log.Submit(ctx, signed)
	if err != nil {
		return c.explain(err)
	}
	return report(c.Output, api.Entry{Index: anchor.Index, Kind: anchor.Kind, Statement: signed, Anchor: &anchor},
		"Logged the revocation at index %d, %s. %s", anchor.Index, timeText(anchor.Time), effect)
}

func (c *Revoke) keyTarget(ctx context.Context, log *client.Client) (_ record.Target, effect string, _ error) {
	hash, err := resolveKey(ctx, log, c.TargetKey)
	return record.Target{KeyHash: hash}, fmt.Sprintf("It names the key %s.", hash), err
}

func (c *Revoke) statementTarget(ctx context.Context, log *client.Client) (_ record.Target, effect string, _ error) {
	doc, err := oneDocument(c.File)
	if err != nil {
		return record.Target{}, "", err
	}
	if keys, err := input.ParseKeys(doc.Data); err == nil && len(keys.Keys) > 0 {
		return record.Target{}, "", fmt.Errorf("%s is a key; to revoke it and all that it signed, give it with --target-key", c.File)
	}
	target, err := identify(ctx, log, doc.Data)
	if err != nil {
		return record.Target{}, "", doc.fail(err)
	}
	id := target.Identity()
	effect = fmt.Sprintf("It names the %s %s", target.Kind, cli.Word(target.ID))
	if d := target.Delegation; d != nil && (c.Cascade || d.AlwaysCascades) {
		effect += ", and all that was delegated from it"
	}
	effect += "."
	// A token may allow revoking but not reading, so a failed look-up says nothing.
	if entries, err := log.Lookup(ctx, target.ID); err == nil && !slices.ContainsFunc(entries, func(e api.Entry) bool { return e.Anchor.SignerKeyHash == id.SignerKeyHash }) {
		effect += "\nThat statement is not in the log. The revocation takes effect when it arrives, if this key has authority over it."
	}
	return record.Target{SignerKeyHash: id.SignerKeyHash, Digest: id.Digest}, effect, nil
}

// identify finds who signed a statement, among the log's registered keys if need be.
func identify(ctx context.Context, log *client.Client, data []byte) (statement.Verified, error) {
	parsed, err := statement.Parse(data)
	if err != nil {
		return statement.Verified{}, err
	}
	if len(parsed.Signatures) == 0 {
		return statement.Verified{}, fmt.Errorf("a %s is the log's own, and nobody signed it", parsed.Kind)
	}
	var lookupErr error
	verified, err := statement.Verify(parsed, func(kid string) (keys []jwk.Key) {
		registered, err := log.Keys(ctx, kid)
		lookupErr = errors.Join(lookupErr, err)
		for _, key := range registered.Keys {
			keys = append(keys, key.Key)
		}
		return keys
	})
	if lookupErr != nil {
		return verified, lookupErr
	}
	return verified, err
}
