package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// The format and the units are told from the start of a file.
const (
	sampleLines = 1000
	sampleBytes = 512 << 10
)

// line is a line with something on it, and its number in the file.
type line struct {
	number int64
	text   []byte
}

func (l line) wrap(err error) error {
	if errors.Is(err, errInterrupted) || errors.As(err, new(lineError)) {
		return err
	}
	return lineError{fmt.Errorf("line %d: %w", l.number, err)}
}

// lineError is an error that names its line already.
type lineError struct{ error }

func (e lineError) Unwrap() error { return e.error }

// lines splits text at LF, CRLF or CR, and leaves out blank lines.
type lines struct {
	scanner *bufio.Scanner
	number  int64
	current int64 // the line that each is visiting
}

func newLines(text io.Reader) *lines {
	scanner := bufio.NewScanner(text)
	scanner.Buffer(make([]byte, maxLine), maxLine)
	scanner.Split(splitLine)
	return &lines{scanner: scanner}
}

func splitLine(data []byte, atEOF bool) (advance int, token []byte, err error) {
	// Look for LF nearby first, or a file that has only CRs would be searched to the buffer's end for each line.
	end := bytes.IndexByte(data[:min(len(data), 256)], '\n')
	if end < 0 {
		end = bytes.IndexAny(data, "\r\n")
	} else if cr := bytes.IndexByte(data[:end], '\r'); cr >= 0 {
		end = cr
	}
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0 || data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	}
	return end + 1, data[:end], nil
}

// scan returns a line that is valid until the next call.
func (l *lines) scan() (line, bool) {
	// After a read error the scanner still hands out the broken last line.
	for l.scanner.Scan() && l.scanner.Err() == nil {
		l.number++
		text := bytes.TrimPrefix(l.scanner.Bytes(), []byte("\ufeff")) // where files were joined
		if content := bytes.TrimSpace(text); len(content) > 0 && string(content) != "\x1a" {
			return line{l.number, text}, true
		}
	}
	return line{}, false
}

func (l *lines) err() error {
	err := l.scanner.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than %d KiB, the limit: this is no trace in a known format", l.number+1, maxLine>>10)
	}
	return err
}

// sample takes the first lines.
func (l *lines) sample() (sample []line, err error) {
	for size := 0; len(sample) < sampleLines && size < sampleBytes; {
		next, ok := l.scan()
		if !ok {
			break
		}
		size += len(next.text)
		sample = append(sample, line{next.number, bytes.Clone(next.text)})
	}
	return sample, l.err()
}

// each visits the sampled lines and then the rest, and adds the line's number to an error.
func (l *lines) each(sample []line, visit func(text []byte) error) error {
	for _, next := range sample {
		l.current = next.number
		if err := visit(next.text); err != nil {
			return next.wrap(err)
		}
	}
	for next, ok := l.scan(); ok; next, ok = l.scan() {
		l.current = next.number
		if err := visit(next.text); err != nil {
			return next.wrap(err)
		}
	}
	return l.err()
}

// blanks as a separator stands for any run of spaces and tabs.
const blanks = ' '

// splitCells appends the cells of text to cells, trimmed and without their quotes.
func splitCells(cells [][]byte, text []byte, separator byte) [][]byte {
	for {
		for len(text) > 0 && isBlank(text[0]) && (separator == blanks || text[0] != separator) {
			text = text[1:]
		}
		if separator == blanks && len(text) == 0 {
			return cells
		}
		end := 0
		if len(text) > 0 && text[0] == '"' {
			end = closingQuote(text)
		}
		end += cellLength(text[end:], separator)
		cells = append(cells, trimCell(text[:end]))
		if end == len(text) {
			return cells
		}
		text = text[end+1:]
	}
}

func cellLength(text []byte, separator byte) int {
	if end := bytes.IndexByte(text, separator); end >= 0 {
		text = text[:end]
	}
	if separator == blanks {
		if end := bytes.IndexByte(text, '\t'); end >= 0 {
			return end
		}
	}
	return len(text)
}

// plainSpaces undoes the no-break spaces of text that was copied from a web page.
func plainSpaces(text []byte) []byte {
	if bytes.IndexByte(text, 0xa0) < 0 { // spares each line a copy
		return text
	}
	return bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" "))
}

func isBlank(b byte) bool { return b == ' ' || b == '\t' }

// closingQuote returns the index of the quote that ends the cell at the start of text, or 0.
func closingQuote(text []byte) int {
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			if i+1 == len(text) || text[i+1] != '"' {
				return i
			}
			i++
		}
	}
	return 0
}

func trimCell(cell []byte) []byte {
	plain := func(b byte) bool { return b > '\'' && b < 0x80 && b != '=' }
	if len(cell) == 0 || plain(cell[0]) && plain(cell[len(cell)-1]) {
		return cell
	}
	cell = bytes.TrimSpace(cell)
	if bytes.HasPrefix(cell, []byte(`="`)) { // how exports keep a spreadsheet from rounding a long number
		cell = cell[1:]
	}
	if n := len(cell); n >= 2 && cell[0] == cell[n-1] && (cell[0] == '"' || cell[0] == '\'') {
		cell = bytes.TrimSpace(cell[1 : n-1])
	}
	return cell
}
