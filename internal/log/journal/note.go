package journal

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/receiptlog/receiptlog/api"
)

// The head note has one length, well under a disk sector, so it can be
// overwritten in place and is never torn.
const noteLayout = "receiptlog.head v1\nsize %020d\nroot %s\nretired %d\n"

// headNote is the last head that was acknowledged, or an earlier one.
type headNote struct {
	size    uint64
	root    api.Hash
	retired bool
}

func (n headNote) encode() []byte {
	retired := 0
	if n.retired {
		retired = 1
	}
	text := fmt.Appendf(nil, noteLayout, n.size, n.root, retired)
	return fmt.Appendf(text, "crc32c %08x\n", crc32.Checksum(text, castagnoli))
}

func parseNote(data []byte) (headNote, error) {
	var n headNote
	var root string
	var retired int
	_, scanErr := fmt.Sscanf(string(data), noteLayout, &n.size, &root, &retired)
	rootErr := n.root.UnmarshalText([]byte(root))
	n.retired = retired == 1
	if scanErr != nil || rootErr != nil || !bytes.Equal(n.encode(), data) {
		return headNote{}, errors.New("it is damaged, or is not a version 1 head note")
	}
	return n, nil
}
