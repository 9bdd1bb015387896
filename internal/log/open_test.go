package log

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/internal/log/journal"
)

func TestCreateAndOpenAreApart(t *testing.T) {
	t.Parallel()
	cfg := config(t.TempDir())
	wantError(t, errorOf(Open(t.Context(), cfg)), "holds no log")
	l := must(Create(t.Context(), cfg))
	grow(t, l, 1, 1)
	check(t, l.Close())
	check(t, l.Close())
	wantStopped(t, l, "closed")

	for _, part := range partsIn(cfg.Dir) {
		wantError(t, errorOf(Create(t.Context(), cfg)), part, "choose an empty directory")
		check(t, os.RemoveAll(part))
	}
}

func TestRefusesAnotherKeyOrOrigin(t *testing.T) {
	t.Parallel()
	cfg := config(closedDir(t, 1))
	for name, seed := range map[string]string{origin: "another", "example.com/other": "the test log"} {
		cfg.Signer, _ = newKey(name, seed)
		wantError(t, errorOf(Open(t.Context(), cfg)), "belongs to the key "+origin)
		wantError(t, errorOf(OpenReadOnly(t.Context(), cfg)), "belongs to the key "+origin)
	}
}

func TestReadOnlyChangesNothing(t *testing.T) {
	t.Parallel()
	dir := closedDir(t, 257)
	before := files(t, dir)
	l := must(OpenReadOnly(t.Context(), config(dir)))
	checkLog(t, l, 257)
	_, _, heartbeatErr := l.Heartbeat(t.Context(), time.Now())
	if err := l.Append(t.Context(), leafRange(0, 1), nil); !errors.Is(err, ErrStopped) || !errors.Is(heartbeatErr, ErrStopped) {
		t.Fatalf("Append gave %v, and Heartbeat %v", err, heartbeatErr)
	}
	check(t, l.Close())
	if !maps.Equal(files(t, dir), before) {
		t.Fatal("the directory changed")
	}
}

// Any part that remembers a longer or another history stops a restored one from signing.
func TestRefusesAPartlyRestoredBackup(t *testing.T) {
	t.Parallel()
	backup := closedDir(t, 300)
	longer, other := copyDir(t, backup), copyDir(t, backup)
	for dir, leaves := range map[string][][]byte{longer: leafRange(300, 310), other: leafRange(900, 910)} {
		l := open(t, dir)
		check(t, l.Append(t.Context(), leaves, nil))
		check(t, l.Close())
	}
	for _, test := range []struct{ restored, part string }{
		{backup, journal.NoteName}, {backup, "tiles/checkpoint"}, {backup, "tiles/" + statePath},
		{other, journal.NoteName}, {other, "tiles/checkpoint"},
	} {
		dir := copyDir(t, test.restored)
		check(t, os.WriteFile(filepath.Join(dir, test.part), must(os.ReadFile(filepath.Join(longer, test.part))), 0o600))
		wantError(t, errorOf(Open(t.Context(), config(dir))), test.part, "successor")
		wantError(t, errorOf(OpenReadOnly(t.Context(), config(dir))), test.part, "successor")
		wantError(t, errorOf(Check(t.Context(), dir)), test.part, "successor")
	}
}
