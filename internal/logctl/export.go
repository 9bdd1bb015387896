package logctl

import (
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify"
	"github.com/receiptlog/receiptlog/internal/cli"
)

// The files of verify --export. Those of a countersignature have a prefix.
const (
	checkpointFile = "checkpoint.txt"
	tokenFile      = "token.der"
	rootFile       = "root.pem"
	leafFile       = "leaf"
	tlogProofFile  = "leaf.tlog-proof"

	countersignedPrefix = "countersigned-"
)

var exportFiles = []string{
	checkpointFile, tokenFile, rootFile, leafFile, tlogProofFile,
	countersignedPrefix + checkpointFile, countersignedPrefix + tokenFile, countersignedPrefix + rootFile,
}

// checkExport lets an export replace only an earlier one, which its checkpoint gives away.
func checkExport(dir string) error {
	text, _ := os.ReadFile(filepath.Join(dir, checkpointFile))
	_, notEarlier := api.ParseTreeHead(string(text))
	for _, name := range exportFiles {
		if err := checkOverwrite(filepath.Join(dir, name), "part of an earlier export", func([]byte) bool { return notEarlier == nil }); err != nil {
			return err
		}
	}
	return nil
}

// clearExport keeps parts of one statement's proof from staying beside another's.
func clearExport(dir string) error {
	for _, name := range exportFiles {
		if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// exportToken returns the command that checks the files that it writes.
func exportToken(dir, prefix string, dated verify.Dated) (string, error) {
	text, token, root := filepath.Join(dir, prefix+checkpointFile), filepath.Join(dir, prefix+tokenFile), filepath.Join(dir, prefix+rootFile)
	err := errors.Join(
		os.MkdirAll(dir, 0o755),
		os.WriteFile(text, []byte(dated.Tree.Text()), 0o644),
		os.WriteFile(token, dated.Token, 0o644),
		os.WriteFile(root, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: dated.Root.Raw}), 0o644))
	// The certificates are judged at the token's own time, so the command outlives them.
	return fmt.Sprintf("openssl ts -verify -data %s -in %s -token_in -CAfile %s -attime %d", cli.Word(text), cli.Word(token), cli.Word(root), dated.Time.Unix()), err
}

func exportWitnessed(dir string, p proof, tlogProof string) error {
	leaf := p.Statement.Leaf
	if api.LeafHash(leaf) != p.LeafHash { // A Transparent Statement proves the leaf of its digest.
		digest := sha256.Sum256(leaf)
		leaf = digest[:]
	}
	return errors.Join(
		os.WriteFile(filepath.Join(dir, leafFile), leaf, 0o644),
		os.WriteFile(filepath.Join(dir, tlogProofFile), []byte(tlogProof), 0o644))
}
