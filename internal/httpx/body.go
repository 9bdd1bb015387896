package httpx

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"

	"github.com/receiptlog/receiptlog/api"
)

// ReadBody reads a request's body, and refuses one of more than limit bytes.
// The remedy tells the sender what to do about that.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int64, remedy string) ([]byte, error) {
	body, whole, err := Prefetch(r, limit)
	if err == nil && !whole {
		if r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close") // The rest is not worth waiting for.
		}
		err = api.Problemf(api.CodeTooLarge, "the request is over this route's limit of %d bytes; %s", limit, remedy)
	}
	return body, err
}

// prefetched is a body whose start has been read into memory.
type prefetched struct {
	io.ReadCloser
	start bytes.Buffer
	whole bool
}

func (p *prefetched) Read(to []byte) (int, error) {
	if p.start.Len() > 0 || p.whole {
		return p.start.Read(to)
	}
	return p.ReadCloser.Read(to)
}

// Prefetch returns a request's body if it has at most limit bytes. Either way
// the body is left for the next reader.
func Prefetch(r *http.Request, limit int64) (body []byte, whole bool, _ error) {
	if r.ContentLength == 0 {
		return []byte{}, true, nil
	} else if r.ContentLength > limit {
		return nil, false, nil
	}
	p, begun := r.Body.(*prefetched)
	if !begun {
		p = &prefetched{ReadCloser: r.Body}
		// Package access bounds the sum of the lengths that requests declare.
		p.start.Grow(int(max(r.ContentLength, 0)) + bytes.MinRead)
		r.Body = p
	}
	if !p.whole {
		_, err := p.start.ReadFrom(io.LimitReader(p.ReadCloser, limit+1-int64(p.start.Len())))
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return nil, false, api.Problemf(api.CodeBadRequest, "the request's body took longer to arrive than the server's --client-timeout; send it faster, or in smaller batches")
		} else if err != nil {
			return nil, false, api.Problemf(api.CodeBadRequest, "the request's body did not arrive whole (%v); send it again", err)
		}
		p.whole = int64(p.start.Len()) <= limit
	}
	if int64(p.start.Len()) > limit {
		return nil, false, nil
	}
	return p.start.Bytes(), true, nil
}
