package trace

import (
	"errors"
	"math/bits"
	"regexp"
	"strconv"
	"strings"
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

// groupMarks may stand between thousands.
var groupMarks = []string{",", ".", " ", "'", "_", "\u00a0", "\u202f", "\u2009", "’", "\xa0"}

// grouped matches thousands between underscores. Two digits between marks are how India groups.
var grouped = regexp.MustCompile(`^[1-9]\d{0,2}(_\d{2,3})*_\d{3}$`)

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
	return parseRareNumber(string(text), mark)
}

// parseRareNumber also takes signs, groups of thousands and exponents.
func parseRareNumber(text string, mark byte) (number, error) {
	sign := "+"
	if strings.HasPrefix(text, "-") {
		sign = "-"
	}
	text = strings.TrimPrefix(text, sign)
	if len(text) > 2 && strings.EqualFold(text[:2], "0x") && sign == "+" {
		whole, err := strconv.ParseUint(text[2:], 16, 63)
		if err != nil {
			return number{}, errNotNumber
		}
		return number{whole: int64(whole)}, nil
	}
	exponent, bySpreadsheet := 0, strings.Contains(text, "E+")
	if at := strings.IndexAny(text, "eE"); at >= 0 {
		parsed, err := strconv.ParseInt(text[at+1:], 10, 8)
		if err != nil {
			return number{}, errNotNumber
		}
		text, exponent = text[:at], int(parsed)
	}
	before, after, _ := strings.Cut(text, string(mark))
	before = ungroup(before)
	digits, point := before+after, len(before)+exponent
	if !allDigits([]byte(digits)) {
		return number{}, errNotNumber
	}
	if point-len(digits) > maxHiddenDigits && (point >= shortenedDigits || bySpreadsheet) {
		return number{}, errRounded
	}
	// An exponent can move the point past either end of the digits.
	digits = strings.Repeat("0", max(1-point, 0)) + digits + strings.Repeat("0", max(exponent, 0)+fractionDigits)
	point = max(point, 1)
	whole, err := strconv.ParseInt(sign+digits[:point], 10, 64)
	if err != nil {
		return number{}, errTooLarge
	}
	fraction, err := strconv.ParseInt(sign+digits[point:point+fractionDigits], 10, 64)
	return number{whole, fraction}, err
}

// ungroup takes out one kind of group mark, if that stands between thousands.
func ungroup(text string) string {
	for _, mark := range groupMarks {
		if strings.Contains(text, mark) && grouped.MatchString(strings.ReplaceAll(text, mark, "_")) {
			return strings.ReplaceAll(text, mark, "")
		}
	}
	return text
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

// parseAmount reads a number that counts in unit and cannot be negative. Its results are those of times.
func parseAmount(text []byte, mark byte, unit int64) (product int64, exact bool, err error) {
	n, err := parseNumber(text, mark)
	if err != nil {
		return 0, false, err
	}
	if product, exact, err = n.times(unit); product < 0 {
		return 0, false, errNegative
	}
	return product, exact, err
}

// parseBytes reads an offset or a size that counts in unit.
func parseBytes(text []byte, mark byte, unit int64) (int64, error) {
	product, exact, err := parseAmount(text, mark, unit)
	if err == nil && !exact && unit <= SectorSize {
		return 0, errFraction
	}
	return product, err
}
