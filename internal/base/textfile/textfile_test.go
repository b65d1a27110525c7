package textfile

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	const text = "time (µs),op\r\n1,read 💾\r\n"
	for name, saved := range map[string]encoding.Encoding{
		"UTF-8":           unicode.UTF8,
		"UTF-8 with mark": unicode.UTF8BOM,
		"UTF-16LE":        unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":        unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		encoded, err := saved.NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(encoded))))
		if err != nil || string(got) != text {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestOtherEncodingsAreRefused(t *testing.T) {
	for _, saved := range []encoding.Encoding{
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		encoded, _ := saved.NewEncoder().String("time,op\n1,read\n")
		if got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(encoded)))); len(got) > 0 || !errors.Is(err, ErrNotText) {
			t.Errorf("%v: got %q, %v", saved, got, err)
		}
	}
}

func TestReadErrorIsPassedOn(t *testing.T) {
	broken := errors.New("broken")
	if _, err := io.ReadAll(NewReader(io.MultiReader(strings.NewReader("ab"), iotest.ErrReader(broken)))); !errors.Is(err, broken) {
		t.Fatalf("got %v", err)
	}
}

func FuzzReader(f *testing.F) {
	for _, seed := range []string{"", "a", "\xff\xfea", "\xfe\xff\xd8\x00", "a\x00b\x00", "caf\xe9"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		got, err := io.ReadAll(NewReader(bytes.NewReader(input)))
		if err != nil && !errors.Is(err, ErrNotText) {
			t.Fatal(err)
		}
		if !utf8.Valid(got) && !bytes.HasSuffix(input, got) {
			t.Fatalf("%q became %q, which is neither decoded nor unchanged", input, got)
		}
	})
}
