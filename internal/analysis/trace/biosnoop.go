package trace

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"
)

// biosnoop prints a row when a request completes:
//
//	TIME(s)  COMM  PID  DISK  T  SECTOR  BYTES  [P]  [QUE(ms)]  LAT(ms)
//
// It is no table, as a command's name may hold spaces, and it and the disk's may be empty. So a row is read from its end.
var (
	biosnoopHeader = regexp.MustCompile(`(?i)^[#\s]*TIME(?:\(s\)|STAMP)?\s+COMM\s+PID\s+DISK\s+T\s+SECTOR\s+BYTES((?:\s+\S+)*\s+LAT\(ms\))\s*$`)
	biosnoopBare   = regexp.MustCompile(`^\d+\.\d{6,9} .* \d+ +(?:[a-z]\S* +)?[A-Z]+ +-?\d+ +\d+( +\d+\.\d{2,3}){1,2}\s*$`)
)

// isBiosnoop also knows rows that grep has parted from their header.
func isBiosnoop(sample []line) bool {
	return biosnoopBare.Match(sample[0].text) ||
		slices.ContainsFunc(sample, func(l line) bool { return biosnoopHeader.Match(fromTerminal(l.text)) })
}

type biosnoop struct {
	into  *collector
	text  *lines
	clock clock
	tail  int // the columns after BYTES, or 0 before any header
}

func (c *collector) readBiosnoop(text *lines, sample []line) error {
	c.info.Format = "biosnoop"
	b := biosnoop{into: c, text: text, clock: clock{unit: time.Second}}
	return text.each(sample, b.readLine)
}

func (b *biosnoop) readLine(text []byte) error {
	text = fromTerminal(text)
	cells := bytes.Fields(text)
	op := biosnoopOp(cells)
	switch {
	case op > 0 && op+3 < len(cells) && (b.tail == 0 || op+3+b.tail == len(cells)):
		return b.readRow(cells, op)
	case op > 0 || b.tail+int(b.into.added) > 0 && len(cells) > 0 && isDigit(cells[0][0]):
		return fmt.Errorf("%s is not a whole row of biosnoop: mend or remove the line", quote(text))
	}
	if header := biosnoopHeader.FindSubmatch(text); header != nil {
		if b.tail > 0 {
			b.into.leaveOut(headings, b.text.current, 1)
		}
		b.tail = len(bytes.Fields(header[1]))
	} else {
		b.into.remark(text, b.text.current)
	}
	return nil
}

// biosnoopOp finds column T, the last word that two whole numbers follow. It returns 0 if there is none.
func biosnoopOp(cells [][]byte) int {
	for i := len(cells) - 3; i >= 2; i-- {
		if cells[i][0] >= 'A' && allDigits(bytes.TrimPrefix(cells[i+1], []byte("-"))) && allDigits(cells[i+2]) {
			return i
		}
	}
	return 0
}

func (b *biosnoop) readRow(cells [][]byte, op int) (err error) {
	name, sector, size, latency := cells[op-1], cells[op+1], cells[op+2], cells[len(cells)-1]
	var r record
	if !b.clock.started && bytes.IndexByte(cells[0], ':') >= 0 {
		b.clock.layout = timeOfDay
	}
	b.clock.mark = markOf(cells[0])
	if r.time, err = b.clock.read(cells[0]); err != nil {
		return fmt.Errorf("the time %s %w", quote(cells[0]), err)
	}
	if allDigits(name) || isOneOf(name, "?", "<unknown>") { // digits are the PID, before an empty DISK
		b.into.leaveOut(noDisk, b.text.current, 1)
		return nil
	}
	if r.disk, err = b.into.diskNumber(name); err != nil {
		return err
	}
	does, ok := parseAction(cells[op])
	if !ok {
		return fmt.Errorf("%s is no operation that biosnoop prints", quote(cells[op]))
	}
	length, err := parseBytes(size, '.', 1)
	if err != nil {
		return fmt.Errorf("the size %s %w", quote(size), err)
	}
	// A command to the drive has sector -1, or a reply that is not in sectors. Only a zeroing or a discard is longer than the limit.
	if does.noData || isOneOf(sector, "-1", "18446744073709551615") || length%SectorSize != 0 || length > MaxLength {
		b.into.skip(r.disk)
		return nil
	}
	offset, err := parseBytes(sector, '.', SectorSize)
	if err != nil {
		return fmt.Errorf("the sector %s %w", quote(sector), err)
	}
	r.service, _, err = parseAmount(latency, markOf(latency), int64(time.Millisecond))
	if err != nil && !errors.Is(err, errNegative) { // negative if it missed the request's start
		return fmt.Errorf("the latency %s %w", quote(latency), err)
	}
	r.op, r.meta = does.op, does.meta
	return b.into.add(r, offset, length)
}
