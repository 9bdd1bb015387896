package verify

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify/rfc3161"
)

// Dated is a tree that the log signed and a time-stamp authority dated.
type Dated struct {
	Tree api.TreeHead
	Time time.Time
	// Token is the RFC 3161 token over Tree's text, in DER.
	Token []byte
	// Authority is the certificate that signed the token, and Root the pinned one above it.
	Authority, Root *x509.Certificate
	// Independent is false if the log's operator runs the authority.
	Independent bool
}

type stamp struct {
	checkpoint string
	dated      Dated
}

// Stamp checks that the log signed a checkpoint, and that the token dates it.
func (v *Verifier) Stamp(checkpoint string, token []byte) (Dated, error) {
	if last := v.lastStamp.Load(); last != nil && last.checkpoint == checkpoint && bytes.Equal(last.dated.Token, token) {
		return last.dated, nil
	}
	tree, err := v.Checkpoint(checkpoint)
	if err != nil {
		return Dated{}, err
	}
	verified, err := v.roots.Verify(token, []byte(tree.Text()))
	if errors.Is(err, rfc3161.ErrUnknownAuthority) {
		return Dated{}, fmt.Errorf("the root of the time-stamp token is %w", ErrNotPinned)
	} else if err != nil {
		return Dated{}, fmt.Errorf("the time-stamp token does not date the checkpoint: %w", err)
	}
	dated := Dated{
		Tree: tree, Time: verified.Time, Token: bytes.Clone(token), Authority: verified.Signer, Root: verified.Root,
		Independent: !slices.Contains(v.trust.EmbeddedTSARoots, sha256.Sum256(verified.Root.Raw)),
	}
	v.lastStamp.Store(&stamp{checkpoint: checkpoint, dated: dated})
	return dated, nil
}

// Countersignature checks that an outside authority dated a tree that holds the proved entry.
func (v *Verifier) Countersignature(entry Proved, c api.Countersignature) (Dated, error) {
	dated, err := v.Stamp(c.Checkpoint, c.TimestampToken)
	switch {
	case err != nil:
		return Dated{}, err
	case c.Index != entry.Index || !c.InclusionProof.ProvesInclusion(entry.LeafHash, entry.Index, dated.Tree):
		return Dated{}, errors.New("the countersigned tree does not hold this entry")
	case !c.Time.Equal(dated.Time):
		return Dated{}, errors.New("the countersignature's time is not that of its token")
	case !dated.Independent:
		return Dated{}, errors.New("the countersignature is by the log's own authority")
	}
	return dated, nil
}
