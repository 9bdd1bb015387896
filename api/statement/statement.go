// Package statement recognises, describes and verifies signed statements.
//
// [Parse] reads any supported format and returns the leaf that the log stores
// for it. [Verify] checks its signatures. docs/formats.md lists the dialects.
package statement

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/acta"
	"github.com/receiptlog/receiptlog/api/statement/agentroa"
	"github.com/receiptlog/receiptlog/api/statement/drp"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/mapdecision"
	"github.com/receiptlog/receiptlog/api/statement/record"
	"github.com/receiptlog/receiptlog/api/statement/scitt"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// formats is tried in order. The order is part of the log's rules.
var formats = []format.Format{record.Format, mapdecision.Format, agentroa.Format, drp.Format, acta.Format}

// Parse reads a statement: COSE, or JSON however it is indented. It checks the
// shape but no signature. Its errors are of type [*api.Problem].
func Parse(data []byte) (*signed.Statement, error) {
	if scitt.Recognises(data) {
		return scitt.Parse(data)
	}
	doc, f, err := recognise(data)
	if err != nil {
		return nil, err
	}
	return f.Parse(doc)
}

// ParseLeaf reads a leaf of the log, and refuses one that is not in its canonical form.
func ParseLeaf(leaf []byte) (*signed.Statement, error) {
	if len(leaf) == sha256.Size {
		return &signed.Statement{Kind: api.KindSCITTDigest, Leaf: leaf, Digest: api.Hash(leaf), ID: hex.EncodeToString(leaf)}, nil
	}
	s, err := Parse(leaf)
	for ; s != nil; s = s.Fallback {
		if bytes.Equal(s.Leaf, leaf) {
			s.Fallback = nil
			return s, nil
		}
	}
	if err == nil {
		err = api.Problemf(api.CodeInvalidStatement, "the leaf is not in its dialect's canonical form")
	}
	return nil, err
}

// Sign signs a JSON document as its format asks, and returns the statement.
// It fills in the members that follow from the key or the content, and
// replaces any signature that is already there.
func Sign(document []byte, key *jwk.PrivateKey) ([]byte, error) {
	if scitt.Recognises(document) {
		return nil, api.Problemf(api.CodeUnknownFormat, "this is COSE, which is signed already; only a JSON document can be signed in place")
	}
	doc, f, err := recognise(document)
	if err != nil {
		return nil, err
	}
	if doc, err = f.Sign(doc, key); err != nil {
		return nil, err
	}
	s, err := f.Parse(doc)
	if err != nil {
		return nil, err
	}
	return s.Leaf, nil
}

func recognise(data []byte) (jsondoc.Value, format.Format, error) {
	doc, err := jsondoc.Parse(data)
	if err != nil {
		return doc, format.Format{}, err
	}
	for _, f := range formats {
		if f.Recognises(doc) {
			return doc, f, nil
		}
	}
	return doc, format.Format{}, unrecognised(doc)
}

// unrecognised names what the document seems to be instead.
func unrecognised(doc jsondoc.Value) error {
	switch {
	case doc.IsArray():
		return api.Problemf(api.CodeUnknownFormat, "this is an array; send each statement on a line of its own to /v1/entries/batch, or use logctl submit")
	case !doc.IsObject():
		return api.Problemf(api.CodeUnknownFormat, "a statement is a JSON object; this is a bare value")
	case doc.Has("kty") || doc.Has("privateKey") || doc.Get("keys").IsArray():
		return api.Problemf(api.CodeUnknownFormat, "this is a key file, not a statement; register keys with logctl keys add")
	case doc.Has("leaf_hash", "inclusion_proof"):
		return api.Problemf(api.CodeUnknownFormat, "this is an anchor, not a statement; check it with logctl verify")
	case doc.Get("receipt").IsObject():
		return api.Problemf(api.CodeUnknownFormat, "this wraps a receipt; submit the value of its \"receipt\" member alone")
	case doc.Get("receipts").IsArray():
		return api.Problemf(api.CodeUnknownFormat, "this wraps receipts; submit the items of its \"receipts\" member alone")
	}
	return api.Problemf(api.CodeUnknownFormat, "no known format has the members %.200q; docs/formats.md lists the formats, and logctl submit --hash-only anchors any other file", strings.Join(doc.Names(), ", "))
}
