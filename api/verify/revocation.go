package verify

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/verify/revset"
)

// ErrNoMonitor reports a trust file that pins no monitor, as the log's own does
// not. No revocation head verifies against it: the log signs only the heartbeat,
// which anyone can put beside an empty set.
var ErrNoMonitor = errors.New("the trust file pins no monitor, so it cannot vouch for revocations; use the trust.json in the monitor's data directory")

// ErrStale reports a proof of absence that is sound, but too old to act on.
var ErrStale = errors.New("the revocation head is too old to show that something is not revoked")

func monitorKeys(trust api.Trust) (note.Verifiers, error) {
	var keys []note.Verifier
	seen := map[string]bool{} // A note does not open with a key that is listed twice.
	for i, text := range trust.Monitors {
		key, err := note.NewVerifier(text)
		if err != nil {
			return nil, fmt.Errorf("the trust file's monitors must be Ed25519 note verifier keys, and number %d is not: %w", i+1, err)
		}
		if !seen[text] {
			seen[text] = true
			keys = append(keys, key)
		}
	}
	return note.VerifierList(keys...), nil
}

// RevocationHead returns the head that a pinned monitor signed, once the log's
// signature on its heartbeat is checked too. It does not judge the head's age,
// which is that of Heartbeat.Time. With no monitor pinned it returns [ErrNoMonitor].
func (v *Verifier) RevocationHead(signed api.SignedRevocationHead) (none api.RevocationHead, _ error) {
	if len(v.trust.Monitors) == 0 {
		return none, ErrNoMonitor
	}
	opened, err := note.Open([]byte(signed.Note), v.monitorKeys)
	if _, unknown := errors.AsType[*note.UnverifiedNoteError](err); unknown {
		return none, errors.New("the revocation head is not signed by a monitor that the trust file pins; if you trust this one, add its key to monitors")
	} else if err != nil {
		return none, fmt.Errorf("the revocation head is not as the monitor signed it: %w", err)
	}
	head, err := api.ParseRevocationHead(opened.Text)
	if err != nil {
		return none, err
	}
	beat, err := v.Heartbeat(signed.HeartbeatNote)
	if err != nil {
		return none, err
	}
	if beat.Text() != head.Heartbeat.Text() {
		return none, errors.New("the revocation head came with another heartbeat than the one that the monitor signed")
	}
	if signed.Text() != opened.Text {
		return none, errors.New("the revocation head's members differ from its signed note")
	}
	return head, nil
}

// Revocation checks a head and a proof about subject. It returns the subject's
// entry if it is in the revoked set, and nil if it is not.
//
// A revocation holds for ever, but its absence only as of the heartbeat: if
// that is from before notBefore, the error is [ErrStale].
//
// A subject with a zero Digest is a key. The set lists a revoked key alone, so
// a statement stands only if both it and its signer's key are absent.
func (v *Verifier) Revocation(subject api.Identity, proof api.RevocationProof, signed api.SignedRevocationHead, notBefore time.Time) (*api.RevokedEntry, error) {
	head, err := v.RevocationHead(signed)
	if err != nil {
		return nil, err
	}
	if err := revset.Check(proof, subject, head.Root); err != nil {
		return nil, err
	}
	if proof.Entry == nil {
		return nil, checkAge(head, notBefore)
	}
	return proof.Entry, nil
}

func checkAge(head api.RevocationHead, notBefore time.Time) error {
	if head.Heartbeat.Time.Before(notBefore) {
		return fmt.Errorf("%w: the monitor last heard from the log at %s", ErrStale, head.Heartbeat.Time.Format(time.RFC3339))
	}
	return nil
}
