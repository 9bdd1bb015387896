package scitt

import (
	"bytes"
	"crypto"
	"errors"
	"io"
)

// CheckPayload checks that file is what a statement speaks of: its payload or,
// in a hash envelope, what hashes to its payload. It checks no signature.
func CheckPayload(statement []byte, file io.Reader) error {
	m, protected, err := parseStatement(statement)
	if err != nil {
		return err
	}
	algorithm, want := crypto.SHA256, m.Payload
	if protected.has(labelPayloadHashAlg) {
		if err := checkHashEnvelope(protected, m.Payload); err != nil {
			return err
		}
		number, _ := asInt(protected.get(labelPayloadHashAlg))
		algorithm = hashes[number]
	} else if want, err = digestOf(algorithm, bytes.NewReader(m.Payload)); err != nil {
		return err
	}
	got, err := digestOf(algorithm, file)
	if err == nil && !bytes.Equal(got, want) {
		err = errors.New("the statement is about other bytes")
	}
	return err
}

func digestOf(algorithm crypto.Hash, r io.Reader) ([]byte, error) {
	hash := algorithm.New()
	_, err := io.Copy(hash, r)
	return hash.Sum(nil), err
}
