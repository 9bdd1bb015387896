package judge

import (
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

// The second line is not a number, so no verifier takes this note for a checkpoint.
const contentsHeading = "receiptlog.contents v1\n"

// Contents is what a monitor signs for an evidence bundle. A proof shows that a
// statement is in the log; only this shows that none was taken out of the bundle.
type Contents struct {
	Outline
	// LeafHashes and Times, which are those of the logged stamps, go with [Outline.Indexes].
	LeafHashes []api.Hash  `json:"leaf_hashes"`
	Times      []time.Time `json:"times"`
	// Misbehaving reports that the monitor held evidence against the log.
	Misbehaving bool `json:"misbehaving,omitzero"`
	// Head is that of the revoked set. It names the log too.
	Head api.RevocationHead `json:"head"`
}

// Text returns the two lines that the monitor signs.
func (c Contents) Text() (string, error) {
	line, err := json.Marshal(c)
	return contentsHeading + string(line) + "\n", err
}

// ParseContents is the inverse of [Contents.Text]. It checks no signature.
func ParseContents(text string) (c Contents, _ error) {
	line, ok := strings.CutPrefix(text, contentsHeading)
	if !ok || json.Unmarshal([]byte(line), &c) != nil || len(c.LeafHashes) != len(c.Indexes()) || len(c.Times) != len(c.LeafHashes) {
		return Contents{}, errors.New("not the contents of a version 1 bundle")
	}
	return c, nil
}
