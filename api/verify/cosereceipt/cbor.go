package cosereceipt

import (
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/receiptlog/receiptlog/api"
)

var (
	encoding = must(cbor.EncOptions{Sort: cbor.SortCoreDeterministic}.EncMode())
	decoding = must(cbor.DecOptions{
		DupMapKey:       cbor.DupMapKeyEnforcedAPF,
		MaxNestedLevels: api.MaxNesting,
		IntDec:          cbor.IntDecConvertSignedOrFail,
	}.DecMode())
)

// must is for options that are fixed in the source.
func must[T any](mode T, err error) T {
	if err != nil {
		panic(err)
	}
	return mode
}

// sign1 is a COSE_Sign1 message, without its tag.
type sign1[Unprotected any] struct {
	_           struct{} `cbor:",toarray"`
	Protected   []byte
	Unprotected Unprotected
	Payload     []byte
	Signature   []byte
}

func (m sign1[Unprotected]) encode() ([]byte, error) {
	return encoding.Marshal(cbor.Tag{Number: tagSign1, Content: m})
}

// toBeSigned returns the Sig_structure of RFC 9052, section 4.4.
func toBeSigned(protected []byte, root api.Hash) ([]byte, error) {
	return encoding.Marshal(struct {
		_                   struct{} `cbor:",toarray"`
		Context             string
		Protected, External []byte
		Payload             api.Hash
	}{Context: "Signature1", Protected: protected, External: []byte{}, Payload: root})
}

// wireProof is size and index for inclusion, and the two sizes for consistency.
type wireProof struct {
	_             struct{} `cbor:",toarray"`
	First, Second uint64
	Path          [][]byte
}

// header is a COSE map, whose labels are int64 or string.
type header map[any]cbor.RawMessage

// UnmarshalCBOR implements [cbor.Unmarshaler].
func (h *header) UnmarshalCBOR(data []byte) error {
	if err := decoding.Unmarshal(data, (*map[any]cbor.RawMessage)(h)); err != nil {
		return err
	}
	for label := range *h {
		if !isLabel(label) {
			return errors.New("a label is neither an integer nor text")
		}
	}
	return nil
}

func isLabel(label any) bool {
	switch label.(type) {
	case int64, string:
		return true
	}
	return false
}

// read decodes the value under label, if there is one.
func (h header) read(label, into any) error {
	if value, ok := h[label]; ok {
		if err := decoding.Unmarshal(value, into); err != nil {
			return fmt.Errorf("label %v: %w", label, err)
		}
	}
	return nil
}
