package judge

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/receiptlog/receiptlog/api"
)

// The second line is not a number, so no verifier takes this note for a checkpoint.
const contentsHeading = "receiptlog.contents v1\n"

// Contents is what a monitor signs for an evidence bundle. A proof shows that a
// statement is in the log; only this shows that none was taken out of the bundle.
type Contents struct {
	Outline
	// LeafHashes go with [Outline.Indexes].
	LeafHashes []api.Hash `json:"leaf_hashes"`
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
	if !ok || json.Unmarshal([]byte(line), &c) != nil || len(c.LeafHashes) != len(c.Indexes()) {
		return Contents{}, errors.New("not the contents of a version 1 bundle")
	}
	return c, nil
}
