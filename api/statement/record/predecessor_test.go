package record_test

import (
	"crypto/rand"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	st "github.com/receiptlog/receiptlog/api/statement/internal/statementtest"
	"github.com/receiptlog/receiptlog/api/statement/record"
)

func predecessor(t *testing.T, origin string) *record.Predecessor {
	secret, public, err := note.GenerateKey(rand.Reader, origin)
	if err != nil {
		t.Fatal(err)
	}
	head := api.TreeHead{Origin: origin, Size: 7, Root: api.Hash{1}}
	return &record.Predecessor{Checkpoint: string(must(note.Sign(&note.Note{Text: head.Text()}, must(note.NewSigner(secret))))), CheckpointKey: public}
}

func TestPredecessor(t *testing.T) {
	admin, good := tourKey("user.jwk"), change("policy")
	good.Predecessor = predecessor(t, "log.example/old")
	st.Equal(t, "read back", must(record.ParseChange(must(good.Sign(admin)))), good)

	for cause, spoil := range map[string]func(*record.Change){
		"first policy":      func(c *record.Change) { c.Previous = api.Hash{1} },
		"origin of its own": func(c *record.Change) { c.Predecessor = predecessor(t, c.Origin) },
		"checkpoint_key":    func(c *record.Change) { c.Predecessor.CheckpointKey = "" },
		"not signed": func(c *record.Change) {
			c.Predecessor.Checkpoint = strings.Replace(c.Predecessor.Checkpoint, "\n7\n", "\n8\n", 1)
		},
	} {
		c := good
		c.Predecessor = new(*good.Predecessor)
		spoil(&c)
		_, err := c.Sign(admin)
		st.WantProblem(t, err, api.CodeInvalidStatement, cause)
	}
}
