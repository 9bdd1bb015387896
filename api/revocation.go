package api

// Revoked is a member of the revoked set: a key, or one statement that it signed.
type Revoked struct {
	SignerKeyHash Hash `json:"signer_key_hash"`
	// Digest and ID name a statement. Without them, the key itself is revoked.
	Digest Hash   `json:"digest,omitzero"`
	ID     string `json:"id,omitempty"`
}
