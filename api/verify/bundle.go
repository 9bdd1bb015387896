package verify

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/verify/judge"
	"github.com/receiptlog/receiptlog/api/verify/revset"
)

// Audited is what an evidence bundle proves.
type Audited struct {
	api.Story
	// AsOf is the time up to which the bundle shows all revocations.
	AsOf time.Time `json:"as_of"`
	// Entries counts the bundle's statements. Of those, Independent have a time
	// from an outside authority, and Witnessed are in a tree that a pinned witness cosigned.
	Entries     int `json:"entries"`
	Independent int `json:"independent"`
	Witnessed   int `json:"witnessed"`
	// Limits says, in sentences, what the bundle cannot prove.
	Limits []string `json:"limits"`
}

// Bundle checks every signature and proof in an evidence bundle, and works out
// its story afresh. It reads no clock. The trust file must pin the monitor.
//
// An error means that the bundle is not sound. A sound one may well have the
// verdict [api.VerdictViolation].
func (v *Verifier) Bundle(bundle api.Bundle) (Audited, error) {
	if bundle.Format != api.BundleFormat {
		return Audited{}, fmt.Errorf("the bundle's format is %.80q, and this release reads %q; upgrade receiptlog", bundle.Format, api.BundleFormat)
	}
	c := &bundleCheck{Verifier: v, bundle: bundle, leaves: map[uint64]judge.Leaf{}, keys: map[string][]jwk.Key{}, issuers: map[api.Hash][]string{}}
	for _, step := range []func() error{c.openContents, c.followChanges, c.checkEntries, c.checkIssuers, c.checkStatuses} {
		if err := step(); err != nil {
			return Audited{}, err
		}
	}
	story, err := judge.Tell(c.contents.Outline, c.leaves)
	if err != nil {
		return Audited{}, fmt.Errorf("the statements do not bear out the bundle's contents: %w", err)
	}
	c.result.Story = story
	c.result.Limits = c.result.limits(c.contents)
	return c.result, nil
}

type bundleCheck struct {
	*Verifier
	bundle   api.Bundle
	contents judge.Contents
	// keys is by kid, and issuers by key hash.
	keys    map[string][]jwk.Key
	issuers map[api.Hash][]string
	leaves  map[uint64]judge.Leaf
	result  Audited
}

func (c *bundleCheck) openContents() error {
	head, err := c.RevocationHead(c.bundle.Head)
	if err != nil {
		return err
	}
	opened, err := note.Open([]byte(c.bundle.Contents), c.monitorKeys)
	if err != nil {
		return fmt.Errorf("the bundle's contents are not as a pinned monitor signed them: %w", err)
	}
	if c.contents, err = judge.ParseContents(opened.Text); err != nil {
		return err
	}
	if c.contents.Head.Text() != head.Text() {
		return errors.New("the revocation head is not the one that the bundle was made with")
	}
	c.result.AsOf = head.Heartbeat.Time
	return nil
}

func (c *bundleCheck) followChanges() (err error) {
	if c.Verifier, err = c.Follow(c.bundle.Changes); err != nil {
		return err
	}
	for _, logged := range c.bundle.Changes {
		change, err := record.ParseChange(logged.Statement)
		if err != nil {
			return err
		}
		for _, terms := range change.Keys {
			if key := terms.Key; !key.IsZero() {
				c.keys[key.ID] = append(c.keys[key.ID], key)
				c.issuers[key.Hash()] = append(c.issuers[key.Hash()], terms.Issuer)
			}
		}
	}
	return nil
}

func (c *bundleCheck) checkEntries() error {
	indexes := c.contents.Indexes()
	for i, index := range indexes {
		if i >= len(c.bundle.Entries) || c.bundle.Entries[i].Index != index {
			return fmt.Errorf("entry %d is missing from its place in the bundle", index)
		}
		if err := c.checkEntry(c.bundle.Entries[i], c.contents.LeafHashes[i], c.contents.Times[i]); err != nil {
			return fmt.Errorf("entry %d: %w", index, err)
		}
	}
	if c.result.Entries = len(c.bundle.Entries); c.result.Entries > len(indexes) {
		return errors.New("the bundle holds entries that its contents do not list")
	}
	return nil
}

func (c *bundleCheck) checkEntry(entry api.BundleEntry, leafHash api.Hash, logged time.Time) error {
	if entry.Anchor == nil {
		return errors.New("it has no anchor")
	}
	proved, err := c.Anchor(entry.Bytes(), *entry.Anchor)
	if err != nil {
		return err
	}
	if proved.Index != entry.Index || proved.LeafHash != leafHash || proved.Statement.Kind != entry.Kind || entry.Void {
		return errors.New("it is not the statement that the bundle's contents list")
	}
	if !proved.Time.Equal(logged) {
		return errors.New("its anchor has another time than the stamp that the monitor saw in the log")
	}
	verified, err := statement.Verify(proved.Statement, func(kid string) []jwk.Key { return c.keys[kid] })
	if err != nil {
		return fmt.Errorf("the keys in the bundle do not verify it: %w", err)
	}
	if verified.Identity().SignerKeyHash != proved.SignerKeyHash {
		return errors.New("its anchor names another signer")
	}
	c.leaves[entry.Index] = judge.Leaf{Verified: verified, Logged: proved.Time.UTC()}

	if entry.Countersignature != nil {
		if _, err := c.Countersignature(proved, *entry.Countersignature); err != nil {
			return err
		}
	}
	if proved.Independent || entry.Countersignature != nil {
		c.result.Independent++
	}
	if entry.WitnessedProof != "" {
		// Whoever made the bundle may pin other witnesses than its reader does.
		if _, err := c.WitnessedProof(proved, entry.WitnessedProof); err == nil {
			c.result.Witnessed++
		} else if !errors.Is(err, ErrNotWitnessed) {
			return err
		}
	}
	return nil
}

func (c *bundleCheck) checkIssuers() error {
	for _, place := range c.contents.Places {
		registered := c.issuers[c.leaves[place.Index].Identity().SignerKeyHash]
		for _, issuer := range place.Issuers {
			if !slices.Contains(registered, issuer) {
				return fmt.Errorf("entry %d: the bundle lacks the registration of its signer under %.200q", place.Index, issuer)
			}
		}
	}
	return nil
}

func (c *bundleCheck) checkStatuses() error {
	subjects := c.contents.Subjects(c.leaves)
	if len(c.bundle.Statuses) != len(subjects) {
		return fmt.Errorf("the bundle has %d status proofs, and its statements and their keys need %d", len(c.bundle.Statuses), len(subjects))
	}
	revoked := 0
	for i, status := range c.bundle.Statuses {
		if status.Identity != subjects[i] {
			return fmt.Errorf("status proof %d is about something else than the bundle needs", i+1)
		}
		if err := revset.Check(status.Proof, status.Identity, c.contents.Head.Root); err != nil {
			return fmt.Errorf("status proof %d: %w", i+1, err)
		}
		if entry := status.Proof.Entry; entry != nil {
			revoked++
			if !slices.ContainsFunc(c.contents.Revocations, func(r judge.Revocation) bool { return r.Identity == status.Identity && r.Order <= entry.Index }) {
				return fmt.Errorf("status proof %d shows a revocation that the bundle's contents leave out", i+1)
			}
		}
	}
	if revoked != len(c.contents.Revocations) {
		return errors.New("the bundle's contents list a revocation that its status proofs do not show")
	}
	return nil
}

func (a Audited) limits(contents judge.Contents) (limits []string) {
	if contents.Misbehaving {
		limits = append(limits, "That the log is honest: the monitor held evidence that it had MISBEHAVED, and had stopped following it.")
	}
	if old := contents.Predecessor; old != nil {
		limits = append(limits, fmt.Sprintf("What happened in %s, from which the entries below index %d were carried over. Their times are those of the move.", old.Origin, old.CarriedBelow))
	}
	limits = append(limits,
		fmt.Sprintf("What came later: it shows revocations up to %s, and the log's first %d entries.", a.AsOf.UTC().Format(time.RFC3339), a.Size),
		"That all which the agents did was logged, or that a statement's own date and content are true.",
		"That the monitor left out no use, reuse or revocation, and judged each revoker's authority rightly: that is its signed word.",
	)
	if top := a.Nodes[0]; len(top.Issuers) == 0 {
		limits = append(limits, fmt.Sprintf("Who holds the key %s, which signed entry %d: it is not registered, and anyone can sign a receipt.", top.SignerKeyHash, top.Index))
	}
	var omitted uint64
	for _, node := range a.Nodes[slices.IndexFunc(a.Nodes, func(n api.StoryNode) bool { return n.Index == a.Subject }):] {
		omitted += node.Omitted
	}
	if omitted > 0 {
		limits = append(limits, fmt.Sprintf("Anything about the %d further statements below the subject, or what lies below those. The monitor puts the worst in first.", omitted))
	}
	if a.Independent < a.Entries {
		limits = append(limits, fmt.Sprintf("The time of %d of its %d entries, except on the word of the log's operator: no outside authority dates them.", a.Entries-a.Independent, a.Entries))
	}
	if a.Witnessed < a.Entries {
		limits = append(limits, fmt.Sprintf("That others see the same log: no pinned witness cosigned a tree with %d of its %d entries.", a.Entries-a.Witnessed, a.Entries))
	}
	return limits
}
