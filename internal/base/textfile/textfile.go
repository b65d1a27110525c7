// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrNotText is for input that holds zero bytes, as no text does once it is decoded.
var ErrNotText = errors.New("it holds binary data, or is UTF-32, or UTF-16 without a byte-order mark. If it is text, save it as UTF-8")

// NewReader drops a byte-order mark, and decodes UTF-16 that has one. Anything else passes unchanged.
func NewReader(r io.Reader) io.Reader {
	return &reader{text: bufio.NewReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))}
}

type reader struct {
	text    *bufio.Reader
	checked bool
}

func (r *reader) Read(p []byte) (int, error) {
	if !r.checked {
		if start, _ := r.text.Peek(16); bytes.IndexByte(start, 0) >= 0 { // an error recurs in the Read below
			return 0, ErrNotText
		}
		r.checked = true
	}
	return r.text.Read(p)
}
