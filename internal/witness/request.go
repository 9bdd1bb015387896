// Package witness speaks both sides of C2SP tlog-witness: a log's [Gatherer]
// asks for cosignatures, and a monitor's [Cosigner] gives them. A request is
//
//	old 20
//	<one base64 hash on each line: the consistency proof from size 20>
//
//	<the signed checkpoint>
//
// and the answer is a cosignature line, or 409 and the size that the witness holds.
package witness

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/receiptlog/receiptlog/api"
)

const (
	maxProofLines = 63
	// maxMessageBytes leaves room for sixteen ML-DSA signatures.
	maxMessageBytes = 64 << 10
	mediaSize       = "text/x.tlog.size"
)

type request struct {
	old        uint64
	proof      api.Proof
	checkpoint string
}

func (r request) encode() string {
	var text strings.Builder
	fmt.Fprintf(&text, "old %d\n", r.old)
	for _, hash := range r.proof {
		fmt.Fprintln(&text, hash)
	}
	return text.String() + "\n" + r.checkpoint
}

func parseRequest(body string) (r request, err error) {
	header, checkpoint, found := strings.Cut(body, "\n\n")
	if !found {
		return r, errors.New("it has no blank line before the checkpoint")
	}
	lines := strings.Split(header, "\n")
	if len(lines)-1 > maxProofLines {
		return r, fmt.Errorf("its proof has more than %d lines", maxProofLines)
	}
	r.checkpoint = checkpoint
	if r.old, err = strconv.ParseUint(strings.TrimPrefix(lines[0], "old "), 10, 63); err != nil {
		return r, errors.New(`its first line is not "old" and a size`)
	}
	for _, line := range lines[1:] {
		hash, err := api.ParseHash(line)
		if err != nil {
			return r, err
		}
		r.proof = append(r.proof, hash)
	}
	if r.encode() != body {
		return r, errors.New(`it must start with "old" and a plain decimal size, and its hashes must be padded, standard base64`)
	}
	return r, nil
}
