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
	times := clock{unit: time.Second}
	var cells [][]byte
	return text.each(sample, func(text []byte) error {
		text = plainSpaces(text)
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
}

func isDevice(cell []byte) bool {
	major, minor, _ := bytes.Cut(cell, []byte(","))
	return allDigits(major) && allDigits(minor)
}

var errEventCut = errors.New("the event is cut short: mend or remove the line")

func (c *collector) addBlkparseEvent(cells [][]byte, times *clock) error {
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
	if times.mark = '.'; bytes.IndexByte(cells[blkparseTime], ',') >= 0 {
		times.mark = ','
	}
	if r.time, err = times.read(cells[blkparseTime]); err != nil {
		return fmt.Errorf("the time %s %w", quote(cells[blkparseTime]), err)
	}
	sector, err := parseBytes(cells[blkparseSector], '.', 1)
	if err != nil {
		return fmt.Errorf("the sector %s %w", quote(cells[blkparseSector]), err)
	}
	length, err := parseBytes(cells[blkparseSectors], '.', SectorSize)
	if err != nil {
		return fmt.Errorf("the size %s %w", quote(cells[blkparseSectors]), err)
	}
	return c.addEvent(r, does, uint64(sector), length)
}
