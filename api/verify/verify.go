// Package verify checks what a log or a monitor handed out, against a trust
// file alone. It uses no network.
//
//	trust, err := verify.ParseTrust(trustJSON)
//	verifier, err := verify.New(trust)
//	proved, err := verifier.Anchor(statement, anchor)
package verify

import (
	"crypto/ecdsa"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify/cosereceipt"
	"github.com/receiptlog/receiptlog/api/verify/rfc3161"
)

// ErrNotPinned reports a receipt key or a time-stamp root that the trust file
// lacks. If the log has added it since, [Verifier.Follow] learns of it.
var ErrNotPinned = errors.New("not in the trust file")

// Verifier checks the proofs of one log. It is safe for concurrent use.
type Verifier struct {
	trust       api.Trust
	logKey      note.Verifiers
	monitorKeys note.Verifiers
	witnesses   []witness
	receiptKeys map[string]*ecdsa.PublicKey
	roots       *rfc3161.Roots
	// The anchors of one commit share a stamp, which is checked only once.
	lastStamp atomic.Pointer[stamp]
}

// ParseTrust reads a trust file.
func ParseTrust(data []byte) (api.Trust, error) {
	var trust api.Trust
	if err := json.Unmarshal(data, &trust); err != nil {
		return trust, fmt.Errorf("not a trust file: %w", err)
	}
	if trust.Origin == "" || trust.CheckpointKey == "" {
		return trust, errors.New("not a trust file: it has no origin and checkpoint_key; use the trust.json in the log's data directory")
	}
	return trust, nil
}

// New returns a verifier for the log that a trust file names.
func New(trust api.Trust) (*Verifier, error) {
	if trust.Version > api.TrustVersion {
		return nil, fmt.Errorf("the trust file has version %d, and this release reads up to %d; upgrade receiptlog", trust.Version, api.TrustVersion)
	}
	logKey, err := note.NewVerifier(trust.CheckpointKey)
	if err != nil || logKey.Name() != trust.Origin {
		return nil, fmt.Errorf("the trust file's checkpoint_key is not a note verifier key named %q", trust.Origin)
	}
	v := &Verifier{trust: trust, logKey: note.VerifierList(logKey), receiptKeys: map[string]*ecdsa.PublicKey{}}
	for _, key := range trust.ReceiptKeys.Keys {
		public, ok := key.Public().(*ecdsa.PublicKey)
		if !ok {
			return nil, fmt.Errorf("the trust file's receipt_keys must be P-256 keys, not %s", key.Type())
		}
		id, err := cosereceipt.KeyID(public)
		if err != nil {
			return nil, fmt.Errorf("the trust file's receipt_keys: %w", err)
		}
		v.receiptKeys[string(id)] = public
	}
	if v.monitorKeys, err = monitorKeys(trust); err != nil {
		return nil, err
	}
	if v.witnesses, err = witnessKeys(trust); err != nil {
		return nil, err
	}
	if v.roots, err = rfc3161.NewRoots(trust.TSARoots); err != nil {
		return nil, fmt.Errorf("the trust file's tsa_roots: %w", err)
	}
	return v, nil
}

// Trust returns what the verifier trusts. The caller must not change it.
func (v *Verifier) Trust() api.Trust { return v.trust }

// Checkpoint returns the tree head in a note that the log signed.
func (v *Verifier) Checkpoint(signed string) (api.TreeHead, error) {
	return openNote(v, "checkpoint", signed, api.ParseTreeHead, func(head api.TreeHead) string { return head.Origin })
}

// Heartbeat returns the heartbeat in a note that the log signed.
func (v *Verifier) Heartbeat(signed string) (api.Heartbeat, error) {
	return openNote(v, "heartbeat", signed, api.ParseHeartbeat, func(beat api.Heartbeat) string { return beat.Origin })
}

func openNote[T api.TreeHead | api.Heartbeat](v *Verifier, what, signed string, parse func(string) (T, error), origin func(T) string) (none T, _ error) {
	opened, err := note.Open([]byte(signed), v.logKey)
	if _, unknown := errors.AsType[*note.UnverifiedNoteError](err); unknown {
		return none, fmt.Errorf("the %s is not signed by the key of %s; is this the right log's trust file?", what, v.trust.Origin)
	} else if err != nil {
		return none, fmt.Errorf("the %s is not as %s signed it: %w", what, v.trust.Origin, err)
	}
	value, err := parse(opened.Text)
	if err != nil {
		return none, err
	}
	if origin(value) != v.trust.Origin {
		return none, fmt.Errorf("the %s is of %.200q, not of %s", what, origin(value), v.trust.Origin)
	}
	return value, nil
}
