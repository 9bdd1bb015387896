package input

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/api/verify"
)

// KeyFile is the public part of a file of keys or certificates.
type KeyFile struct {
	// Keys have no issuer yet.
	Keys []api.Registration
	// HadPrivate reports private material, which was left behind.
	HadPrivate bool
	// Skipped says which keys of a set cannot check signatures, and why.
	Skipped []string
}

// ParseKeys reads a JWK Set, a JWK, an array of JWKs, PEM or DER. A CA's
// certificate becomes a root, and any other gives its key.
func ParseKeys(data []byte) (file KeyFile, err error) {
	switch text := bytes.TrimSpace(data); {
	case bytes.HasPrefix(text, []byte("{")) || bytes.HasPrefix(text, []byte("[")):
		err = file.readJWKs(text)
	case bytes.Contains(text, []byte("-----BEGIN")):
		err = file.readPEM(text)
	default:
		if file.readBlocks([]*pem.Block{{Bytes: data}}) != nil {
			err = errors.New("it is not a JWK Set, a JWK, or a key or certificate in PEM or DER")
		}
	}
	if err == nil && len(file.Keys) == 0 {
		err = errors.New("it holds no key that can check a signature")
		for _, why := range file.Skipped {
			err = fmt.Errorf("%w; %s", err, why)
		}
	}
	return file, err
}

type members map[string]json.RawMessage

func (f *KeyFile) readJWKs(text []byte) error {
	var list []members
	var single members
	if err := json.Unmarshal(text, &single); err != nil && json.Unmarshal(text, &list) != nil {
		return fmt.Errorf("it is not well-formed JSON: %w", err)
	}
	if set, isSet := single["keys"]; isSet {
		if json.Unmarshal(set, &list) != nil {
			return errors.New(`its "keys" is not an array of JWKs`)
		}
	} else if single["kty"] != nil {
		list = []members{single}
	} else if single != nil {
		return errors.New(`it has neither "keys", as a JWK Set does, nor "kty", as a JWK does`)
	}
	for i, key := range list {
		if err := f.readJWK(key); err != nil {
			return fmt.Errorf("key %d: %w", i+1, err)
		}
	}
	return nil
}

func (f *KeyFile) readJWK(key members) error {
	for _, secret := range []string{"d", "p", "q", "dp", "dq", "qi", "oth", "priv", "k"} {
		if _, has := key[secret]; has {
			f.HadPrivate = true
			delete(key, secret)
		}
	}
	public, err := json.Marshal(key)
	if err != nil {
		return err
	}
	var extra struct {
		ID         string    `json:"kid"`
		Use        string    `json:"use"`
		ValidFrom  time.Time `json:"valid_from"`
		ValidUntil time.Time `json:"valid_until"`
	}
	if err := json.Unmarshal(public, &extra); err != nil {
		return fmt.Errorf("kid and use must be strings, and valid_from and valid_until RFC 3339 times: %w", err)
	}
	terms := api.Registration{ValidFrom: extra.ValidFrom.UTC(), ValidUntil: extra.ValidUntil.UTC()}
	if err = terms.Key.UnmarshalJSON(public); err == nil && extra.Use == "enc" {
		err = errors.New("it is for encryption")
	}
	if err != nil {
		f.Skipped = append(f.Skipped, fmt.Sprintf("the key with kid %.80q was passed over: %v", extra.ID, err))
	} else {
		f.Keys = append(f.Keys, terms)
	}
	return nil
}

func (f *KeyFile) readPEM(text []byte) error {
	blocks := pemBlocks(text)
	if len(blocks) == 0 {
		return errors.New("its PEM is damaged or cut short")
	}
	return f.readBlocks(blocks)
}

// pemBlocks forgives indentation, blank lines and every kind of line end.
func pemBlocks(text []byte) (blocks []*pem.Block) {
	var tidy []byte
	for line := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			tidy = append(append(tidy, line...), '\n')
		}
	}
	for block, rest := pem.Decode(tidy); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "EC PARAMETERS" {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func (f *KeyFile) readBlocks(blocks []*pem.Block) error {
	var certificates []*x509.Certificate
	for _, block := range blocks {
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			certificates = append(certificates, certificate)
			continue
		}
		public, err := x509.ParsePKIXPublicKey(block.Bytes)
		if rsa, rsaErr := x509.ParsePKCS1PublicKey(block.Bytes); rsaErr == nil {
			public, err = rsa, nil
		} else if private := parsePrivateDER(block.Bytes); private != nil {
			public, err, f.HadPrivate = private.Public(), nil, true
		}
		if err != nil {
			return fmt.Errorf("its %.40q block is not a key or certificate that can be read; export the public key with openssl pkey -pubout", block.Type)
		}
		if err := f.addKey(public); err != nil {
			return err
		}
	}
	return f.addCertificates(certificates)
}

// addCertificates takes the top of each chain. A root admits all that it certifies.
func (f *KeyFile) addCertificates(certificates []*x509.Certificate) error {
next:
	for _, certificate := range certificates {
		for _, other := range certificates {
			if other != certificate && !other.Equal(certificate) && certificate.CheckSignatureFrom(other) == nil {
				continue next
			}
		}
		if certificate.IsCA || bytes.Equal(certificate.RawIssuer, certificate.RawSubject) {
			f.Keys = append(f.Keys, api.Registration{Root: certificate.Raw})
		} else if err := f.addKey(certificate.PublicKey); err != nil {
			return err
		}
	}
	return nil
}

func (f *KeyFile) addKey(public crypto.PublicKey) error {
	key, err := jwk.New(public, "")
	f.Keys = append(f.Keys, api.Registration{Key: key})
	return err
}

func parsePrivateDER(der []byte) crypto.Signer {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		signer, _ := key.(crypto.Signer)
		return signer
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key
	}
	return nil
}

// PrivateKey reads a signing key from a JWK or from PEM.
func PrivateKey(path string) (*jwk.PrivateKey, error) {
	data, err := ReadFile(path)
	if err != nil {
		return nil, err
	}
	var set struct{ Keys []json.RawMessage }
	if json.Unmarshal(data, &set) == nil && len(set.Keys) == 1 {
		data = set.Keys[0]
	}
	key, err := jwk.ParsePrivate(data)
	for _, block := range pemBlocks(data) {
		if signer := parsePrivateDER(block.Bytes); signer != nil {
			key, err = jwk.NewPrivate(signer, "")
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not a private Ed25519 or P-256 key: %w; logctl keygen makes one", path, err)
	}
	return key, nil
}

// Certificates returns each certificate in some PEM or DER files, as PEM of its own.
func Certificates(paths ...string) (pems []string, _ error) {
	for _, path := range paths {
		data, err := ReadFile(path)
		if err != nil {
			return nil, err
		}
		before := len(pems)
		for _, block := range append(pemBlocks(data), &pem.Block{Bytes: data}) {
			if _, err := x509.ParseCertificate(block.Bytes); err == nil {
				pems = append(pems, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: block.Bytes})))
			}
		}
		if len(pems) == before {
			return nil, fmt.Errorf("%s holds no X.509 certificate in PEM or DER; get the authority's root from its operator", path)
		}
	}
	return pems, nil
}

// Trust reads a trust file.
func Trust(path string) (api.Trust, error) {
	data, err := ReadFile(path)
	if err != nil {
		return api.Trust{}, err
	}
	trust, err := verify.ParseTrust(data)
	if err != nil {
		return trust, fmt.Errorf("%s: %w", path, err)
	}
	return trust, nil
}
