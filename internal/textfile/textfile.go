// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// sniffLength is how much of the text may show UTF-16 that has no byte-order mark.
const sniffLength = 64

// NewReader returns the text of r as UTF-8 without a byte-order mark. It decodes UTF-16 and UTF-32
// that carry a mark, and UTF-16 without one if it starts in ASCII. Anything else passes unchanged.
func NewReader(r io.Reader) io.Reader { return &reader{source: r} }

type reader struct {
	source  io.Reader
	decoded io.Reader
}

func (r *reader) Read(p []byte) (int, error) {
	if r.decoded == nil {
		buffered := bufio.NewReader(r.source)
		head, err := buffered.Peek(sniffLength)
		if err != nil && err != io.EOF {
			return 0, err
		}
		found, markLength := sniff(head)
		if _, err := buffered.Discard(markLength); err != nil {
			return 0, err
		}
		r.decoded = buffered
		if found != nil {
			r.decoded = transform.NewReader(buffered, found.NewDecoder())
		}
	}
	return r.decoded.Read(p)
}

// sniff returns nil for text that needs no decoding.
func sniff(head []byte) (found encoding.Encoding, markLength int) {
	little := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	big := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	switch {
	case bytes.HasPrefix(head, []byte("\xef\xbb\xbf")):
		return nil, 3
	case bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(head, []byte("\xff\xfe")):
		return little, 2
	case bytes.HasPrefix(head, []byte("\xfe\xff")):
		return big, 2
	case mostlyWideASCII(head, 0):
		return little, 0
	case mostlyWideASCII(head, 1):
		return big, 0
	}
	return nil, 0
}

// mostlyWideASCII reports whether three in four byte pairs are a character at index low and a zero.
func mostlyWideASCII(head []byte, low int) bool {
	wide := 0
	for i := 0; i+1 < len(head); i += 2 {
		if head[i+low] != 0 && head[i+1-low] == 0 {
			wide++
		}
	}
	return wide > 0 && wide*4 >= len(head)/2*3
}
