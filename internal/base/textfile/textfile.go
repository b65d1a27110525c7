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
// It reads the start of r at once.
func NewReader(r io.Reader) io.Reader {
	text := bufio.NewReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	if start, _ := text.Peek(16); bytes.IndexByte(start, 0) >= 0 { // an error recurs in the first Read
		return notText{}
	}
	return text
}

type notText struct{}

func (notText) Read([]byte) (int, error) { return 0, ErrNotText }
