// Package drp reads Delegation Receipt Protocol statements: the draft's shape,
// and the different shapes that its JavaScript and Python SDKs emit.
//
// DRP is self-keyed. The key inside a statement is its signer's identity.
package drp

import (
	"crypto/sha256"
	"strings"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/statement/internal/format"
	"github.com/receiptlog/receiptlog/api/statement/signed"
)

// Format is for package statement.
var Format = format.Format{
	Recognises: func(doc jsondoc.Value) bool { return dialectOf(doc) != nil },
	Parse:      parse,
	Sign: func(doc jsondoc.Value, key *jwk.PrivateKey) (jsondoc.Value, error) {
		return dialectOf(doc).sign(doc, key)
	},
}

type dialect struct {
	name string
	// shape lists the members that mark the dialect.
	shape []string
	// key is the member that holds the signer's key.
	key  string
	read func(*format.Reader, *signed.Statement)
	sign func(jsondoc.Value, *jwk.PrivateKey) (jsondoc.Value, error)
}

// dialects is tried in order.
var dialects = []dialect{
	{"drp-draft", []string{"canonicalPayload", "receiptId"}, "publicKey", readDraft, signDraft},
	{"drp-draft-revocation", []string{"receiptId", "revokedAt"}, "publicKey", readDraftRevocation, signDraftRevocation},
	{"drp-py", []string{"delegation_id"}, "signer_public_key", readPython, signPython},
	{"drp-js-revocation", []string{"receiptHash", "revokedAt"}, "revokedBy", readRevocation, signJS("revokedBy")},
	{"drp-js-action", []string{"entryId", "receiptHash"}, "agentPublicKey", readAction, signAction},
	{"drp-js-batch", []string{"batchId", "actionChain"}, "signerPublicKey", readBatch, signBatch},
	{"drp-js-chain", []string{"delegationId", "parentHash"}, "signerPublicKey", readChainChild, signJS("signerPublicKey", "hash", "scope")},
	{"drp-js-sub", []string{"delegationId", "parentReceiptId"}, "signerPublicKey", readSubReceipt, signJS("signerPublicKey", "orchestratorSignature")},
	{"drp-js", []string{"delegationId"}, "signerPublicKey", readReceipt, signJS("signerPublicKey")},
	// A draft receipt that is not signed yet has no id and no payload.
	{"drp-draft", []string{"schemaVersion", "scope", "timeWindow"}, "publicKey", readDraft, signDraft},
}

func dialectOf(doc jsondoc.Value) *dialect {
	for i, d := range dialects {
		// What is signed without this key is of another format, and merely cites a delegation.
		if doc.Has(d.shape...) && (doc.Has(d.key) || !doc.Has("signature")) {
			return &dialects[i]
		}
	}
	return nil
}

func parse(doc jsondoc.Value) (*signed.Statement, error) {
	d := dialectOf(doc)
	r := &format.Reader{Doc: doc, What: "a " + d.name + " statement"}
	if !doc.Has("signature") {
		return nil, api.Problemf(api.CodeInvalidStatement, "this %s statement has no signature; sign it with its SDK or with logctl sign", d.name)
	}
	s := &signed.Statement{Dialect: d.name}
	d.read(r, s)
	if err := r.Err(); err != nil {
		return nil, err
	}
	return s, nil
}

func setSignature(s *signed.Statement, key jwk.Key, message, signature []byte) {
	s.Digest = sha256.Sum256(message)
	s.Signatures = []signed.Signature{{Key: key, Algorithm: key.Algorithm(), Message: message, Value: signature}}
}

// setDelegation describes a receipt, once its ids are known. body holds the signed members alone.
func setDelegation(s *signed.Statement, body jsondoc.Value, parent string) {
	s.Kind = api.KindDRPReceipt
	if parent != "" {
		s.Kind = api.KindDRPSubReceipt
	}
	s.Delegation = &signed.Delegation{Handles: s.IDs(), Parent: parent, Revokers: revokers(body.Get("metadata", "revokers"))}
	s.PlaintextInstructions = format.FirstText(body, "operatorInstructions", "operator_instructions") != ""
	s.Facts.Agent = format.FirstText(body, "childAgent", "child_agent", "agentId", "agent_id")
	for _, allowed := range []jsondoc.Value{
		body.Get("scopeSchema", "allowedActions"), body.Get("scope", "allowedActions"), body.Get("scope", "allowed_actions"),
	} {
		s.Facts.Capabilities = append(s.Facts.Capabilities, capabilities(allowed.Items()...)...)
	}
}

// revokers reads key hashes or JWKs. The draft allows only strings in
// metadata, so one string with commas between the hashes is read too.
// Anything else names no key, and gives no authority.
func revokers(list jsondoc.Value) []api.Hash {
	items := list.Items()
	for text := range strings.SplitSeq(list.Text(), ",") {
		items = append(items, jsondoc.String(strings.TrimSpace(text)))
	}
	var hashes []api.Hash
	for _, item := range items {
		var key jwk.Key
		if hash, err := api.ParseHash(item.Text()); err == nil {
			hashes = append(hashes, hash)
		} else if item.IsObject() && key.UnmarshalJSON(jsondoc.JCS.Bytes(item)) == nil {
			hashes = append(hashes, key.Hash())
		}
	}
	return hashes
}

func capabilities(actions ...jsondoc.Value) []string {
	var names []string
	for _, action := range actions {
		if operation := action.Get("operation").Text(); operation != "" {
			names = append(names, operation+":"+action.Get("resource").Text())
		}
	}
	return names
}

// withKey puts the signer's key where the dialect wants it, and drops what an earlier signing left.
func withKey(doc jsondoc.Value, name string, key *jwk.PrivateKey, drop ...string) (jsondoc.Value, error) {
	value, err := format.KeyValue(key.Public())
	return doc.Without("signature").Without(drop...).With(name, value), err
}
