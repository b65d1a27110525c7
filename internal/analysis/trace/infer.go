package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Spreadsheets count dates in days from 1900.
const spreadsheetYear2010, spreadsheetYear2040 = 40179, 51136

// sampleRow is one of a table's first rows.
type sampleRow struct {
	line
	cells [][]byte
}

// infer completes a layout with what the options say and the first rows show: the decimal mark and the units.
func (c *collector) infer(l *layout, sample []line, rest *lines) error {
	if c.options.Ops != nil {
		l.ops = c.options.Ops
	}
	for r, unit := range map[role]int64{
		timeRole: int64(c.options.TimeUnit), serviceRole: int64(c.options.ServiceUnit), offsetRole: c.options.OffsetUnit, sizeRole: c.options.SizeUnit,
	} {
		l.units[r] = cmp.Or(unit, l.units[r])
	}
	rows, err := l.sampleRows(sample)
	if err != nil {
		return err
	}
	if l.mark = c.options.DecimalMark; l.mark == 0 {
		if err := l.inferDecimalMark(rows); err != nil {
			return err
		}
	}
	if err := c.inferTimeUnit(l, rows, rest); err != nil {
		return err
	}
	return c.inferSizeUnits(l, rows)
}

// sampleRows leaves out prose, which is judged when the rows are read, unless there is nothing else.
func (l *layout) sampleRows(sample []line) ([]sampleRow, error) {
	var rows, prose []sampleRow
	for _, next := range sample {
		switch cells := splitCells(nil, next.text, l.separator); {
		case l.isFiller(cells):
		case l.isProse(cells, next.text):
			prose = append(prose, sampleRow{next, cells})
		default:
			rows = append(rows, sampleRow{next, cells})
		}
	}
	if len(rows) == 0 {
		rows = prose
	}
	if len(rows) == 0 {
		return nil, errors.New("the table has a header but no rows")
	}
	for _, row := range rows {
		if err := l.checkWidth(row.cells, row.text); err != nil {
			return nil, row.wrap(err)
		}
	}
	return rows, nil
}

// inferDecimalMark takes the decimal mark from the first number that can be read only one way.
func (l *layout) inferDecimalMark(rows []sampleRow) error {
	l.mark = '.'
	var ambiguous error
	for _, row := range rows {
		for _, r := range []role{timeRole, offsetRole, sizeRole, serviceRole, gapRole} {
			cell := l.cell(row.cells, r)
			if !bytes.ContainsAny(cell, ".,") {
				continue
			}
			withPoint, withComma := l.readable(r, cell, '.'), l.readable(r, cell, ',')
			if withPoint != withComma {
				if withComma {
					l.mark = ','
				}
				return nil
			}
			// A point is a decimal point, except where semicolons tell of a spreadsheet that writes commas.
			if withPoint && ambiguous == nil && (l.separator == ';' || bytes.ContainsRune(cell, ',')) {
				ambiguous = row.wrap(fmt.Errorf("the %s %s could hold decimals or thousands: say which with --decimal-mark point or --decimal-mark comma",
					roleNames[r], quote(cell)))
			}
		}
	}
	return ambiguous
}

func (l *layout) readable(r role, cell []byte, mark byte) bool {
	n, err := parseNumber(cell, mark)
	counted := (r == offsetRole || r == sizeRole) && l.units[r] <= SectorSize
	return !errors.Is(err, errNotNumber) && (!counted || n.fraction == 0)
}

// values returns the numbers of a column. A cell that is none fails later, with its line number.
func (l *layout) values(rows []sampleRow, r role) (values []number) {
	for _, row := range rows {
		if n, err := parseNumber(l.cell(row.cells, r), l.mark); err == nil {
			values = append(values, n)
		}
	}
	return values
}

func (c *collector) inferTimeUnit(l *layout, rows []sampleRow, rest *lines) error {
	if !lacksDate(timeLayoutOf(l.cell(rows[0].cells, timeRole), "")) {
		l.columns[dateRole] = 0
	}
	order, err := c.inferDateOrder(l, rows, rest)
	if err != nil {
		return err
	}
	first := l.timeCell(rows[0].cells)
	times := l.values(rows, timeRole)
	if l.timeShape = timeLayoutOf(first, order); l.timeShape != "" {
		l.units[timeRole] = int64(time.Second)
	}
	switch {
	case lacksDate(l.timeShape):
		c.note("The times have no date, so a step back of over 12 hours is taken as midnight.")
	case l.timeShape == "" && l.columns[dateRole] != 0:
		return rows[0].wrap(fmt.Errorf("the time %s %w", quote(first), errNotTime))
	case l.units[timeRole] != 0 || l.columns[timeRole] == 0:
	case len(times) == 0:
		l.units[timeRole] = int64(time.Second)
	case epochUnit(times[0].whole) != 0:
		unit := epochUnit(times[0].whole)
		l.units[timeRole] = int64(unit)
		c.note("The times look like dates in steps of %v. If they are not, give --time-unit.", unit)
	case times[0].whole >= spreadsheetYear2010 && times[0].whole < spreadsheetYear2040:
		return rows[0].wrap(fmt.Errorf("the time %s could be a spreadsheet's date: give --time-unit days if it is, or else s, ms or us", quote(first)))
	case slices.ContainsFunc(rows, func(row sampleRow) bool { return bytes.IndexByte(l.cell(row.cells, timeRole), l.mark) >= 0 }):
		l.units[timeRole] = int64(time.Second)
		c.note("The times have no unit and are taken as seconds. If they are not, give --time-unit.")
	default:
		return rows[0].wrap(fmt.Errorf("the unit of the time %s cannot be told: give --time-unit s, ms, us, 100ns or ns, "+
			"or name the column like time_ms", quote(first)))
	}
	if l.columns[serviceRole] != 0 && l.units[serviceRole] == 0 {
		l.columns[serviceRole] = 0
		c.note("The service times have no unit and are left out. To use them, give --service-unit.")
	}
	return nil
}

// inferSizeUnits tells bytes from sectors: a block device's byte counts are multiples of 512, and few sector counts are.
func (c *collector) inferSizeUnits(l *layout, rows []sampleRow) error {
	for _, r := range []role{offsetRole, sizeRole} {
		if l.units[r] != 0 {
			continue
		}
		values := l.values(rows, r)
		aligned := countFunc(values, func(n number) bool { return n.whole%SectorSize == 0 })
		small := countFunc(values, func(n number) bool { return n.whole%SectorSize != 0 && n.whole < SectorSize })
		name := simplify(string(l.cell(l.header, r)))
		inBlocks := name == "blocks" || r == offsetRole && (strings.Contains(name, "block") || strings.Contains(name, "blk"))
		switch {
		case !inBlocks && aligned*4 >= len(values)*3:
			l.units[r] = 1
		case !inBlocks && r == sizeRole && l.units[offsetRole] == SectorSize && small*2 > len(values):
			l.units[r] = SectorSize
			c.note("The sizes have no unit and are taken as sectors, like the offsets. If they are not, give --size-unit.")
		default:
			row := rows[max(0, slices.IndexFunc(rows, func(row sampleRow) bool {
				n, _ := parseNumber(l.cell(row.cells, r), l.mark)
				return n.whole%SectorSize != 0
			}))]
			return row.wrap(fmt.Errorf("the unit of the %s %s cannot be told: give --%[1]s-unit bytes, sectors or a block's size such as 4KiB",
				roleNames[r], quote(l.cell(row.cells, r))))
		}
	}
	return nil
}
