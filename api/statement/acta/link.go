package acta

import (
	"crypto/sha256"
	"strings"

	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// Previous returns the id of the receipt that s follows in its chain, as bare
// hex. It returns "" for a first receipt: one whose link is absent, null or all
// zeros. A link of any other kind, such as "sha512:…", comes back as written,
// and is the id of no receipt.
func Previous(s *signed.Statement) string {
	value := payloadOf(s).Get("previousReceiptHash")
	if !value.IsString() {
		if written := string(jsondoc.JCS.Bytes(value)); written != "null" {
			return written
		}
		return ""
	}
	hash := strings.TrimPrefix(value.Text(), hashPrefix)
	switch {
	case len(hash) != 2*sha256.Size:
		return value.Text()
	case strings.Trim(hash, "0") == "":
		return ""
	}
	return hash
}
