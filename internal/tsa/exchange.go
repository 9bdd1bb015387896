package tsa

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"net/url"
	"time"

	"github.com/digitorus/timestamp"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/receiptlog/receiptlog/api/verify/rfc3161"
)

const (
	// Real replies have about 6 KB, and a token must fit in a leaf, in base64 too.
	maxReplyBytes = 32 << 10
	maxSkew       = 300 * time.Second

	statusGranted         = 0
	statusGrantedWithMods = 1
)

// ask makes one request of one authority, and checks the reply.
func (o *Outside) ask(ctx context.Context, address string, message []byte, roots *rfc3161.Roots) ([]byte, rfc3161.Token, error) {
	nonce := new(big.Int).SetBytes(randomInteger())
	query, err := timestamp.CreateRequest(bytes.NewReader(message), &timestamp.RequestOptions{Hash: crypto.SHA256, Certificates: true, Nonce: nonce})
	if err != nil {
		return nil, rfc3161.Token{}, err
	}
	reply, err := o.post(ctx, address, query)
	if err != nil {
		return nil, rfc3161.Token{}, err
	}
	token, err := tokenIn(reply)
	if err != nil {
		return nil, rfc3161.Token{}, err
	}
	verified, err := roots.Verify(token, message)
	switch {
	case err != nil:
	case verified.Nonce == nil:
		err = errors.New("the token lacks the request's nonce")
	case verified.Nonce.Cmp(nonce) != 0:
		err = errors.New("the token has another request's nonce: it is a replay")
	case time.Since(verified.Time).Abs() > maxSkew:
		err = fmt.Errorf("the token's time, %s, is more than %s from our clock", verified.Time.Format(time.RFC3339), maxSkew)
	}
	if err != nil {
		return nil, rfc3161.Token{}, err
	}
	return token, verified, nil
}

func (o *Outside) post(ctx context.Context, address string, query []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, o.timeout, fmt.Errorf("no answer within %s: %w", o.timeout, context.DeadlineExceeded))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(query))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/timestamp-query")
	response, err := o.client.Do(request)
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err // the wrapper quotes the URL, whose query may be a secret
	}
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	switch code := response.StatusCode; {
	case code/100 == 3:
		return nil, fmt.Errorf("HTTP %d redirects to %.200q; name the final address", code, response.Header.Get("Location"))
	case code == http.StatusTooManyRequests || code/100 != 2 && retryAfter(response) > 0:
		return nil, &slowDownError{status: code, retryAfter: retryAfter(response)}
	case code != http.StatusOK && code != http.StatusCreated: // Sigstore's older authority sends 201.
		return nil, fmt.Errorf("HTTP %d %s", code, http.StatusText(code))
	}
	reply, err := io.ReadAll(io.LimitReader(response.Body, maxReplyBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading the reply: %w", err)
	}
	if len(reply) > maxReplyBytes {
		return nil, fmt.Errorf("the reply is longer than %d bytes", maxReplyBytes)
	}
	return reply, nil
}

// tokenIn returns the token in a TimeStampResp, byte for byte. The library explains
// a refusal, but cannot be asked for the token: it takes "granted with
// modifications" for a refusal, and an RSA-PSS signature for a bad one.
func tokenIn(response []byte) ([]byte, error) {
	der := cryptobyte.String(response)
	var reply, statusInfo, token cryptobyte.String
	var status int
	framed := der.ReadASN1(&reply, asn1.SEQUENCE) && der.Empty() && reply.ReadASN1(&statusInfo, asn1.SEQUENCE)
	// Reading consumes, and a refusal needs statusInfo whole.
	if fields := statusInfo; !framed || !fields.ReadASN1Integer(&status) || status < 0 {
		return nil, errors.New("the reply is not an RFC 3161 response")
	}
	if status != statusGranted && status != statusGrantedWithMods {
		// The library gets only the status, since its parser of tokens panics on some bad ones.
		_, reason := timestamp.ParseResponse(sequence(sequence(statusInfo)))
		return nil, fmt.Errorf("the request was refused with status %d: %.300q", status, fmt.Sprint(reason))
	}
	if !reply.ReadASN1Element(&token, asn1.SEQUENCE) || !reply.Empty() {
		return nil, errors.New("the reply grants the request but holds no token")
	}
	return token, nil
}
