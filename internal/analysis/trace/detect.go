package trace

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/textfile"
)

var separators = []byte{',', ';', '\t', '|', blanks}

// fixedFormat is a table format that needs no header.
type fixedFormat struct {
	layout
	// shape has a letter for each cell: n a number, o an operation, w anything but a number.
	shape string
	more  bool // further cells may follow
}

const windowsTick = int64(100 * time.Nanosecond)

var fixedFormats = []fixedFormat{
	{shape: "nwnonnn", layout: layout{
		format: "MSR", width: 7,
		columns: [roleCount]int{timeRole: 1, hostRole: 2, diskRole: 3, opRole: 4, offsetRole: 5, sizeRole: 6, serviceRole: 7},
		units:   [roleCount]int64{timeRole: windowsTick, offsetRole: 1, sizeRole: 1, serviceRole: windowsTick},
	}},
	{shape: "nnno", more: true, layout: layout{
		format: "blkreplay", separator: ';',
		columns: [roleCount]int{timeRole: 1, offsetRole: 2, sizeRole: 3, opRole: 4},
		units:   [roleCount]int64{timeRole: int64(time.Second), offsetRole: SectorSize, sizeRole: SectorSize},
	}},
	{shape: "nnnon", more: true, layout: layout{
		format:  "SPC",
		columns: [roleCount]int{diskRole: 1, offsetRole: 2, sizeRole: 3, opRole: 4, timeRole: 5},
		units:   [roleCount]int64{timeRole: int64(time.Second), offsetRole: SectorSize, sizeRole: 1},
	}},
	{shape: "ownnnn", layout: layout{
		format: "DiskSim", width: 6,
		columns: [roleCount]int{opRole: 1, offsetRole: 3, sizeRole: 4, serviceRole: 5, gapRole: 6},
		units:   [roleCount]int64{offsetRole: SectorSize, sizeRole: SectorSize, serviceRole: int64(time.Microsecond), gapRole: int64(time.Microsecond)},
	}},
}

func (f *fixedFormat) fits(cells [][]byte, separator byte) bool {
	if f.separator != 0 && f.separator != separator || len(cells) < len(f.shape) || len(cells) > len(f.shape) && !f.more {
		return false
	}
	// Five cells with semicolons are SPC through a spreadsheet: blkreplay has four or six.
	if f.format == "blkreplay" && len(cells) == 5 {
		return false
	}
	for i, kind := range f.shape {
		if kind == 'n' && !isNumber(cells[i]) || kind == 'o' && !isOp(cells[i]) || kind == 'w' && isNumber(cells[i]) {
			return false
		}
	}
	return true
}

func isNumber(cell []byte) bool {
	_, withPoint := parseNumber(cell, '.')
	_, withComma := parseNumber(cell, ',')
	return !errors.Is(withPoint, errNotNumber) || !errors.Is(withComma, errNotNumber)
}

// filledCells splits a line and drops the empty cells at its end.
func filledCells(text []byte, separator byte) [][]byte {
	cells := splitCells(nil, text, separator)
	for len(cells) > 0 && len(cells[len(cells)-1]) == 0 {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// detectLayout finds the header or the first row of a fixed format, past any title or notice.
// It returns the lines of the sample that may hold a request.
func (c *collector) detectLayout(sample []line) (found layout, rows []line, err error) {
	for i, candidate := range sample {
		found, ok, err := c.layoutFrom(candidate.text)
		if err != nil {
			return layout{}, nil, candidate.wrap(err)
		}
		if !ok {
			continue
		}
		if found.header != nil {
			return found, sample[i+1:], nil
		}
		// Lines above are skipped as a title. One that resembles a row is read, so that it gives an error and is not lost silently.
		first := slices.IndexFunc(sample[:i+1], func(above line) bool { return resemblesRow(above.text, found.separator) })
		if first < 0 {
			first = i
		}
		if first > 0 && len(c.options.Columns) == 0 {
			if err := checkHeading(sample[first-1], candidate, found); err != nil {
				return layout{}, nil, err
			}
		}
		return found, sample[first:], nil
	}
	return layout{}, nil, c.explainUnknown(sample)
}

func (c *collector) layoutFrom(text []byte) (found layout, ok bool, err error) {
	for _, separator := range separators {
		cells := filledCells(text, separator)
		if len(cells) < 4 {
			continue
		}
		if found, ok, err = layoutFromHeader(splitCells(nil, bytes.TrimLeft(text, "# "), separator), c.options.Columns); !ok && err == nil {
			found, ok = layoutFromRow(cells, separator, c.options)
		}
		if ok || err != nil {
			found.separator = separator
			return found, ok, err
		}
	}
	return layout{}, false, nil
}

func layoutFromRow(cells [][]byte, separator byte, options Options) (layout, bool) {
	if len(options.Columns) == 0 {
		for _, format := range fixedFormats {
			if format.fits(cells, separator) {
				return format.layout, true
			}
		}
		return layout{}, false
	}
	found := layout{format: "table"}
	for r, name := range roleNames {
		found.columns[r], _ = strconv.Atoi(options.Columns[name])
	}
	return found, len(found.missing()) == 0 && slices.Max(found.columns[:]) <= len(cells) && isNumber(found.cell(cells, offsetRole))
}

func resemblesRow(text []byte, separator byte) bool {
	cells := filledCells(text, separator)
	numbers := countFunc(cells, isNumber)
	return numbers > 0 && numbers*2 >= len(cells) && len(cells) > 1
}

func countFunc[T any](list []T, counts func(T) bool) (count int) {
	for _, item := range list {
		if counts(item) {
			count++
		}
	}
	return count
}

// checkHeading refuses rows that only look like a fixed format: a header that we cannot read may mean other columns.
func checkHeading(above, row line, found layout) error {
	cells := filledCells(above.text, found.separator)
	if found.separator == blanks || len(cells) != len(filledCells(row.text, found.separator)) {
		return nil
	}
	named, _, _ := layoutFromHeader(cells, nil)
	return above.wrap(named.missingError(cells))
}

// explainUnknown names what the line most like a header lacks.
func (c *collector) explainUnknown(sample []line) error {
	var nearest error
	fewest := 3
	for _, candidate := range sample {
		if bytes.IndexByte(candidate.text, 0) >= 0 {
			return textfile.ErrNotText
		}
		for _, separator := range separators {
			cells := filledCells(candidate.text, separator)
			if named, _, _ := layoutFromHeader(cells, c.options.Columns); len(named.missing()) < fewest && len(named.missing()) > 0 {
				fewest, nearest = len(named.missing()), candidate.wrap(named.missingError(cells))
			}
		}
	}
	if nearest != nil {
		return nearest
	}
	return sample[0].wrap(fmt.Errorf("%s is in no known format (MSR, blkreplay, SPC, DiskSim, blkparse, blktrace, ftrace, biosnoop, fio iolog) "+
		"and is no header that names time, operation, offset and size. For another table, give its columns, "+
		"as in --columns time=1,op=2,offset=3,size=4", quote(sample[0].text)))
}
