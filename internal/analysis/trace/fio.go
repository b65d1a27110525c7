package trace

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"time"
)

var fioHeader = regexp.MustCompile(`(?i)^\s*fio\s+version\s+([1-9])\s+iolog\s*$`)

// fioVersion returns the version of fio's iolog that the sample is in, or 0.
func fioVersion(sample []line) int {
	for _, l := range sample {
		if match := fioHeader.FindSubmatch(plainSpaces(l.text)); match != nil {
			return int(match[1][0] - '0')
		}
	}
	return 0
}

// fioLog reads lines of "[time] file action [offset length]". Version 3 has the time; in version 2
// only "wait" lines move the clock.
type fioLog struct {
	into    *collector
	timed   bool
	started bool // the header has passed
	clock   clock
	waited  int64
	cells   [][]byte
}

func (c *collector) readFio(text *lines, sample []line, version int) error {
	if version != 2 && version != 3 {
		return fmt.Errorf("it is a fio iolog of version %d, and only 2 and 3 are known", version)
	}
	c.info.Format = "fio iolog"
	log := fioLog{into: c, timed: version == 3, clock: clock{unit: cmp.Or(c.options.TimeUnit, time.Microsecond), mark: '.'}}
	err := text.each(sample, log.readLine)
	if !log.timed && log.waited == 0 {
		c.note("This fio iolog (version 2) has no times, so all its requests come at one instant.")
	}
	return err
}

func (f *fioLog) readLine(text []byte) (err error) {
	text = plainSpaces(text)
	f.cells = splitCells(f.cells[:0], text, blanks)
	cells := f.cells
	// fio appends to a log that exists, header and all.
	if len(cells) == 4 && isOneOf(cells[0], "fio") && fioHeader.Match(text) {
		f.started = true
		return nil
	}
	if !f.started || len(cells) == 0 || bytes.HasPrefix(cells[0], []byte("#")) {
		return nil
	}
	r := record{time: f.waited}
	if f.timed {
		if r.time, err = f.clock.read(cells[0]); err != nil {
			return fmt.Errorf("the time %s %w", quote(cells[0]), err)
		}
		cells = cells[1:]
	}
	if len(cells) >= 2 && isOneOf(cells[len(cells)-1], "add", "open", "close") {
		return nil
	}
	if len(cells) < 4 {
		return fmt.Errorf("%s is not a file, an action, an offset and a length: mend or remove the line", quote(text))
	}
	name, rest := cells[0], cells[len(cells)-3:]
	if len(cells) > 4 {
		name = bytes.Join(cells[:len(cells)-3], []byte(" "))
	}
	return f.readAction(r, name, rest[0], rest[1], rest[2])
}

func (f *fioLog) readAction(r record, name, verb, offsetText, lengthText []byte) error {
	offset, err := parseBytes(offsetText, '.', 1)
	if err != nil {
		return fmt.Errorf("the offset %s %w", quote(offsetText), err)
	}
	length, err := parseBytes(lengthText, '.', 1)
	if err != nil {
		return fmt.Errorf("the length %s %w", quote(lengthText), err)
	}
	if isOneOf(verb, "wait") {
		if offset > (int64(MaxDuration)-f.waited)/int64(time.Microsecond) {
			return errTooLong
		}
		f.waited += offset * int64(time.Microsecond)
		return nil
	}
	does, ok := parseAction(verb)
	if !ok {
		return fmt.Errorf("%s is no action of a fio iolog", quote(verb))
	}
	if r.disk, err = f.into.diskNumber(name); err != nil {
		return err
	}
	if r.op = does.op; does.noData {
		length = 0
	}
	return f.into.add(r, offset, length)
}
