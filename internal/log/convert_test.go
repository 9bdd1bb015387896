package log

import (
	"io/fs"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/receiptlog/receiptlog/internal/testkit/testproxy"
)

func testMoveToJournal(t *testing.T, s sharedLog) {
	s.Dir = closedDir(t, 700)
	own, _, database := s.inJournalMode().linked(t)
	last := database.HoldRequest(commitStatement, 0)
	result := inBackground(func() error { return errorOf(Move(t.Context(), own.Config)) })
	<-last.Sprung
	last.Drop()
	wantError(t, result(), "run the same move again")
	wantError(t, errorOf(Open(t.Context(), s.Config)), "journal in the database is empty")
	wantError(t, errorOf(Open(t.Context(), config(s.Dir))), "has moved")
	wantError(t, errorOf(Move(t.Context(), s.Config)), "with --journal database")
	if !AwaitsMove(t.Context(), s.Dir) {
		t.Error("the move counts as finished")
	}

	must(Move(t.Context(), own.Config))
	if AwaitsMove(t.Context(), s.Dir) {
		t.Error("the move counts as unfinished")
	}
	l := s.replica(t, eager)
	grow(t, l, 800, 100)
	checkLog(t, l, 800)
	s.awaitPublished(t, 800)
}

func testConvert(t *testing.T, s sharedLog) {
	wantError(t, errorOf(Convert(t.Context(), s.Config)), "holds no log")
	running := s.withTenLeaves(t)
	// These have their indexes, and Tessera is stopped before it can integrate them.
	own, objects, _ := s.linked(t)
	check(t, running.Close())
	running = own.start(t, Open)
	defer objects.Cut()()
	check(t, running.Append(t.Context(), leafRange(10, 300), nil))
	check(t, running.Close())
	if s.count(t, "SELECT seq FROM IntCoord") != 10 {
		t.Fatal("the leaves were integrated")
	}

	if head := must(Convert(t.Context(), s.Config)); head.Size != 300 {
		t.Fatalf("the journal begins at %d", head.Size)
	}
	l := s.replica(t, eager)
	grow(t, l, 600, 100)
	if head := must(Convert(t.Context(), s.Config)); head != l.Head() {
		t.Fatalf("a second conversion gives %v", head)
	}
	checkLog(t, l, 600)
	s.awaitPublished(t, 600)
}

func testUnconditionalStore(t *testing.T, s sharedLog) {
	target := must(url.Parse(s.Shared.Endpoint))
	store := testproxy.Start(t, &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Host = r.In.Host // The signature covers it.
		},
		ModifyResponse: func(r *http.Response) error {
			if r.StatusCode == http.StatusPreconditionFailed {
				r.StatusCode = http.StatusOK
			}
			return nil
		},
	})
	s = s.inJournalMode()
	s.Shared.Endpoint = store
	wantError(t, errorOf(Create(t.Context(), s.Config)), "does not honour If-Match")
}

// The fixture has three leaves in the bucket, and two more in the journal alone.
func testFrozenJournal(t *testing.T, s sharedLog) {
	s.Shared.Prefix = "frozen"
	objects := os.DirFS("testdata/database-v1/bucket")
	check(t, fs.WalkDir(objects, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			s.put(t, name, must(fs.ReadFile(objects, name)))
		}
		return err
	}))
	for statement := range strings.SplitSeq(strings.TrimSpace(string(must(os.ReadFile("testdata/database-v1/dump.sql")))), ";\n") {
		s.execute(t, statement)
	}
	l := s.replica(t, eager)
	checkLog(t, l, 5)
	must(l.Lease().Secret(t.Context()))
	grow(t, l, 6, 1)
	s.awaitPublished(t, 6)
}
