package tree

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/receiptlog/receiptlog/api"
)

// Load returns the tree that has the given head, from the unfinished tiles and
// bundle in a store. If they do not give that head, the error is a [DamageError].
func Load(ctx context.Context, store *Store, head api.TreeHead) (*Tree, error) {
	var leafHashes, edge []byte
	var paths []string
	for level := range MaxLevel + 1 {
		r := Unfinished(level, head.Size)
		if r.Width == 0 {
			continue
		}
		tile, err := store.partial(ctx, r)
		if err != nil {
			return nil, err
		}
		if len(tile) < r.Width*sha256.Size {
			return nil, &DamageError{r.Path(), "is too short"}
		}
		tile, paths = tile[:r.Width*sha256.Size], append(paths, r.Path())
		if level == 0 {
			leafHashes = tile
		} else {
			edge = append(edge, tile...)
		}
	}
	t, err := FromEdge(store, head.Origin, head.Size-head.Size%Width, edge)
	if err != nil {
		return nil, err
	}
	if r := Unfinished(Entries, head.Size); r.Width > 0 {
		bundle, err := store.partial(ctx, r)
		if err != nil {
			return nil, err
		}
		if leaves, err := ParseBundle(bundle); err == nil && len(leaves) >= r.Width {
			t = t.Extend(leaves[:r.Width]...)
		}
		if t.head.Size != head.Size || !bytes.Equal(appendHashes(nil, t.rows[0]), leafHashes) {
			return nil, &DamageError{r.Path(), "and " + paths[0] + " disagree"}
		}
	}
	if t.head != head {
		return nil, &DamageError{strings.Join(paths, " or "), fmt.Sprintf("does not give the root %s at size %d", head.Root, head.Size)}
	}
	return t, nil
}

// partial returns a partial resource or, if that has been collected, the full one.
func (s *Store) partial(ctx context.Context, r Resource) ([]byte, error) {
	data, err := s.fetch(ctx, r.Path())
	if errors.Is(err, fs.ErrNotExist) {
		if full, fullErr := s.fetch(ctx, r.Full().Path()); !errors.Is(fullErr, fs.ErrNotExist) {
			return full, fullErr
		}
	}
	return data, err
}
