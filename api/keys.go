package api

import (
	"time"

	"github.com/receiptlog/receiptlog/api/jwk"
)

// Registration admits the statements of one key, or of every key that one
// X.509 root certifies.
type Registration struct {
	Issuer string `json:"issuer"`
	// Key's kid is the name that statements call it by.
	Key jwk.Key `json:"key,omitzero"`
	// Root is a DER certificate, given instead of Key.
	Root []byte `json:"root,omitempty"`
	// A statement's own time must be at or after ValidFrom, and before ValidUntil.
	ValidFrom  time.Time `json:"valid_from,omitzero"`
	ValidUntil time.Time `json:"valid_until,omitzero"`
	// Kinds, unless empty, limits what the key may log. It may always revoke.
	Kinds []Kind `json:"kinds,omitempty"`
	Authority
}

// Authority is a key's right to revoke what others signed, and their keys.
type Authority struct {
	RevokesFor []string `json:"revokes_for,omitempty"`
	RevokesAll bool     `json:"revokes_all,omitzero"`
}

// KeyState says whether a key can still log statements.
type KeyState string

// The states of a key. Neither retirement nor revocation can be undone.
const (
	KeyActive  KeyState = "active"
	KeyRetired KeyState = "retired"
	KeyRevoked KeyState = "revoked"
)

// RegisteredKey is a registration as it stands.
type RegisteredKey struct {
	Registration
	KeyID   string   `json:"kid,omitempty"`
	KeyHash Hash     `json:"key_hash"`
	State   KeyState `json:"state"`
	// Index is that of the leaf that registered the key on these terms.
	Index uint64 `json:"index"`
	// StateIndex is that of the leaf that retired or revoked it.
	StateIndex uint64 `json:"state_index,omitzero"`
}

// Keys answers a look-up of registered keys.
type Keys struct {
	// Size is how much of the log the answer covers.
	Size uint64          `json:"size"`
	Keys []RegisteredKey `json:"keys"`
}
