package trace

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// An event in blkparse's default format: device, CPU, sequence, time, process, action, operation, sector + sectors.
const (
	blkparseDevice  = 0
	blkparseTime    = 3
	blkparseProcess = 4
	blkparseAction  = 5
	blkparseOp      = 6
	blkparseSector  = 7
	blkparsePlus    = 8
	blkparseSectors = 9
)

var (
	blkparseEvent  = regexp.MustCompile(`^\s*\d+,\d+\s+\d+\s+\d+\s+\d+[.,]\d+\s+\d+\s+[A-Za-z]{1,2}\s`)
	blkparseExtent = regexp.MustCompile(`\d\s+\+\s+\d`)
)

func isBlkparse(sample []line) bool {
	return slices.ContainsFunc(sample, func(l line) bool { return blkparseEvent.Match(plainSpaces(l.text)) })
}

func (c *collector) readBlkparse(text *lines, sample []line) error {
	c.info.Format = "blkparse"
	times := blkparseClock{clock: clock{unit: time.Second}}
	var cells [][]byte
	err := text.each(sample, func(text []byte) error {
		text = fromTerminal(text)
		cells = splitCells(cells[:0], text, blanks)
		if len(cells) > 0 && isDevice(cells[blkparseDevice]) {
			return c.addBlkparseEvent(cells, &times)
		}
		// blkparse mixes its summary and remarks in with the events, so only what was an event is an error.
		if blkparseExtent.Match(text) {
			return fmt.Errorf("%s does not start with a device number like 8,0: mend or remove the line", quote(text))
		}
		return nil
	})
	if times.wrapped > 0 {
		c.note("%d events came before blkparse's first, and their times had wrapped around. They are put back in their place.", times.wrapped)
	}
	return err
}

func isDevice(cell []byte) bool {
	major, minor, _ := bytes.Cut(cell, []byte(","))
	return allDigits(major) && allDigits(minor)
}

var errEventCut = errors.New("the event is cut short: mend or remove the line")

func (c *collector) addBlkparseEvent(cells [][]byte, times *blkparseClock) error {
	if len(cells) <= blkparseOp {
		return errEventCut
	}
	letter := cells[blkparseAction]
	if !allDigits(bytes.TrimPrefix(cells[blkparseProcess], []byte("-"))) || len(letter) == 0 || isDigit(letter[0]) {
		return errors.New("the event is not in blkparse's default format: mend the line, or run blkparse without -f")
	}
	if len(letter) != 1 || strings.IndexByte(stageLetters, letter[0]&^0x20) <= 0 {
		return nil
	}
	r := record{stage: stage(strings.IndexByte(stageLetters, letter[0]&^0x20))}
	does, ok := parseAction(cells[blkparseOp])
	if !ok {
		return fmt.Errorf("%s is no operation that blkparse prints", quote(cells[blkparseOp]))
	}
	var err error
	if r.disk, err = c.diskNumber(cells[blkparseDevice]); err != nil {
		return err
	}
	if len(cells) <= blkparseSectors || string(cells[blkparsePlus]) != "+" {
		// A flush or a SCSI command has no extent, but still ends with a process or a status in brackets.
		if !bytes.HasSuffix(cells[len(cells)-1], []byte("]")) {
			return errEventCut
		}
		return c.addEvent(r, does, 0, 0)
	}
	if r.time, err = times.read(cells[blkparseTime]); err != nil {
		return fmt.Errorf("the time %s %w", quote(cells[blkparseTime]), err)
	}
	return c.addExtent(r, does, cells[blkparseSector], cells[blkparseSectors])
}

// blkparse subtracts its first event's time without a sign. So an earlier event, from another CPU, shows just
// short of 2^64 ns, of whose seconds most builds print the low 32 bits.
var blkparseWraps = []number{{1 << 64 / 1_000_000_000 % (1 << 32), wrapFraction}, {1 << 64 / 1_000_000_000, wrapFraction}}

const (
	wrapFraction = 1 << 64 % 1_000_000_000 * (fractionScale / 1_000_000_000)
	// Further from the wrap than this many seconds, a time is more likely damaged than early.
	earliestEvent = 24 * 60 * 60
)

// blkparseClock reads times, and counts those that it unwraps.
type blkparseClock struct {
	clock
	wrapped int64
}

func (b *blkparseClock) read(text []byte) (int64, error) {
	n, err := parseNumber(text, markOf(text))
	if err != nil {
		return 0, err
	}
	for _, wrap := range blkparseWraps {
		if n.whole <= wrap.whole && n.whole > wrap.whole-earliestEvent {
			b.wrapped++
			if n = (number{n.whole - wrap.whole, n.fraction - wrap.fraction}); n.fraction < 0 {
				n = number{n.whole - 1, n.fraction + fractionScale}
			}
		}
	}
	return b.since(n)
}
