package trace

import (
	"bytes"
	"errors"
	"math"
	"math/bits"
	"strconv"
	"time"
)

// number is a decimal kept exactly, as a float64 cannot hold a time in nanoseconds since 1970.
type number struct {
	whole    int64
	fraction int64 // in units of 10^-fractionDigits, with the sign of the number
}

const (
	fractionDigits = 12
	fractionScale  = 1e12
	// Spreadsheets shorten numbers of this many digits, as in 1.28166E+17.
	shortenedDigits = 12
	// A float64 of 19 digits prints with up to this many fewer, which costs under a microsecond.
	maxHiddenDigits = 3
)

var (
	errNotNumber = errors.New("is not a number")
	errTooLarge  = errors.New("is too large")
	errRounded   = errors.New("has lost digits, as when a spreadsheet shortens a long number: use the original file, or format the column as text")
	errFraction  = errors.New("is not a whole number of bytes: check the unit, and the decimal mark (--decimal-mark)")
	errNegative  = errors.New("is negative")
)

// groupMarks may stand between thousands, as may whichever of point and comma is not the decimal mark.
var groupMarks = []string{" ", "'", "_", "\u00a0", "\u202f", "\u2009", "’", "\xa0"}

// parseNumber reads a decimal with the given decimal mark, or a hexadecimal that starts with 0x.
func parseNumber(text []byte, mark byte) (number, error) {
	var n number
	i := 0
	for ; i < len(text) && i < 18 && isDigit(text[i]); i++ {
		n.whole = n.whole*10 + int64(text[i]-'0')
	}
	if i > 0 && i < len(text) && text[i] == mark {
		scale := int64(fractionScale)
		for i++; i < len(text) && isDigit(text[i]); i++ {
			scale /= 10
			n.fraction += scale * int64(text[i]-'0')
		}
	}
	if i > 0 && i == len(text) {
		return n, nil
	}
	return parseRareNumber(text, mark)
}

// parseRareNumber also takes signs, groups of thousands and exponents.
func parseRareNumber(text []byte, mark byte) (number, error) {
	text, negative := bytes.CutPrefix(text, []byte("-"))
	if !negative {
		text = bytes.TrimPrefix(text, []byte("+"))
	}
	if len(text) > 2 && text[0] == '0' && text[1]|0x20 == 'x' && !negative {
		whole, err := strconv.ParseUint(string(text[2:]), 16, 63)
		if err != nil {
			return number{}, errNotNumber
		}
		return number{whole: int64(whole)}, nil
	}
	exponent, bySpreadsheet := 0, bytes.Contains(text, []byte("E+"))
	if at := bytes.IndexAny(text, "eE"); at >= 0 {
		parsed, err := strconv.ParseInt(string(text[at+1:]), 10, 8)
		if err != nil {
			return number{}, errNotNumber
		}
		text, exponent = text[:at], int(parsed)
	}
	before, after, _ := bytes.Cut(text, []byte{mark})
	var buffer [48]byte
	digits, ok := ungroup(buffer[:0], before, '.'+','-mark)
	point := len(digits) + exponent
	digits = append(digits, after...)
	if !ok || !allDigits(digits) {
		return number{}, errNotNumber
	}
	if point-len(digits) > maxHiddenDigits && (point >= shortenedDigits || bySpreadsheet) {
		return number{}, errRounded
	}
	digit := func(i int) int64 {
		if i < 0 || i >= len(digits) {
			return 0
		}
		return int64(digits[i] - '0')
	}
	var n number
	for i := range point {
		if n.whole > (math.MaxInt64-digit(i))/10 {
			return number{}, errTooLarge
		}
		n.whole = n.whole*10 + digit(i)
	}
	for i := range fractionDigits {
		n.fraction = n.fraction*10 + digit(point+i)
	}
	if negative {
		n = number{-n.whole, -n.fraction}
	}
	return n, nil
}

// ungroup appends text to digits without its group marks, and reports whether they stood between thousands.
func ungroup(digits, text []byte, otherMark byte) ([]byte, bool) {
	var used []byte
	for group := 0; ; group++ {
		size := 0
		for size < len(text) && isDigit(text[size]) {
			size++
		}
		digits, text = append(digits, text[:size]...), text[size:]
		if len(text) == 0 {
			return digits, group == 0 || size == 3
		}
		markLength := 0
		if text[0] == otherMark {
			markLength = 1
		}
		for _, mark := range groupMarks {
			if bytes.HasPrefix(text, []byte(mark)) {
				markLength = len(mark)
			}
		}
		// Two digits between marks are how India groups.
		if markLength == 0 || size == 0 || size > 3 || group > 0 && size < 2 || digits[0] == '0' {
			return digits, false
		}
		if group > 0 && !bytes.HasPrefix(text, used) {
			return digits, false
		}
		used, text = text[:markLength], text[markLength:]
	}
}

func isDigit(b byte) bool { return b-'0' <= 9 }

func allDigits(text []byte) bool {
	for _, b := range text {
		if !isDigit(b) {
			return false
		}
	}
	return len(text) > 0
}

// times returns n × unit, rounded, and whether it was whole already. Unit is positive.
func (n number) times(unit int64) (product int64, exact bool, err error) {
	high, low := bits.Mul64(magnitude(n.whole), uint64(unit))
	if high != 0 || low >= 1<<62 || unit >= 1<<61 {
		return 0, false, errTooLarge
	}
	if n.fraction == 0 {
		return n.whole * unit, true, nil
	}
	high, low = bits.Mul64(magnitude(n.fraction), uint64(unit))
	part, rest := bits.Div64(high, low, fractionScale)
	if rest >= fractionScale/2 {
		part++
	}
	if n.fraction < 0 {
		return n.whole*unit - int64(part), rest == 0, nil
	}
	return n.whole*unit + int64(part), rest == 0, nil
}

func magnitude(n int64) uint64 { return uint64(max(n, -n)) }

// parseBytes reads an offset or a size that counts in unit.
func parseBytes(text []byte, mark byte, unit int64) (int64, error) {
	n, err := parseNumber(text, mark)
	if err != nil {
		return 0, err
	}
	product, exact, err := n.times(unit)
	switch {
	case err != nil:
		return 0, err
	case product < 0:
		return 0, errNegative
	case !exact && unit <= SectorSize:
		return 0, errFraction
	}
	return product, nil
}

// parseSpan reads a length of time that counts in unit, as nanoseconds.
func parseSpan(text []byte, mark byte, unit time.Duration) (int64, error) {
	n, err := parseNumber(text, mark)
	if err != nil {
		return 0, err
	}
	product, _, err := n.times(int64(unit))
	if product < 0 {
		return 0, errNegative
	}
	return product, err
}
