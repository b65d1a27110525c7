package trace

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// The layout of struct blk_io_trace and its constants, from linux/blktrace_api.h.
const (
	blktraceMagic   = 0x65617400
	blktraceVersion = 7
	blktraceSize    = 48

	blktraceTimeAt    = 8
	blktraceSectorAt  = 16
	blktraceBytesAt   = 24
	blktraceActionAt  = 28
	blktraceDeviceAt  = 36
	blktracePayloadAt = 46

	// The action's upper half holds categories.
	categoryWrite       = 1 << (16 + 1)
	categoryPassThrough = 1 << (16 + 9)
	categoryNotify      = 1 << (16 + 10)
	categoryMeta        = 1 << (16 + 12)
	categoryDiscard     = 1 << (16 + 13)

	minorBits = 20
)

// blktraceStages is indexed by the action's lowest byte. Bit 8 only says that a cgroup's id follows.
var blktraceStages = [256]stage{1: queued, 4: allocated, 6: requeued, 7: issued, 8: completed, 12: inserted}

// blktraceOrder returns the byte order of a blktrace file that starts with head, or nil if it is none.
func blktraceOrder(head []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		// The magic's last byte is a version. Taking only those below 32 keeps UTF-16 text from matching.
		if len(head) >= 4 && order.Uint32(head)&^0x1f == blktraceMagic {
			return order
		}
	}
	return nil
}

func (c *collector) readBlktrace(input *bufio.Reader, order binary.ByteOrder) error {
	c.info.Format = "blktrace"
	var event [blktraceSize]byte
	for position, count := int64(0), 1; ; count++ {
		_, err := io.ReadFull(input, event[:])
		if errors.Is(err, io.EOF) {
			return nil
		}
		payload := int(order.Uint16(event[blktracePayloadAt:]))
		if err == nil {
			err = c.addBlktraceEvent(event[:], order)
		}
		if err == nil {
			_, err = input.Discard(payload)
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			c.note("The capture ends in the middle of an event, as it does when blktrace is killed.")
			return nil
		}
		if err != nil {
			return fmt.Errorf("event %d at byte %d: %w", count, position, err)
		}
		position += int64(blktraceSize + payload)
	}
}

func (c *collector) addBlktraceEvent(event []byte, order binary.ByteOrder) error {
	switch magic := order.Uint32(event); {
	case magic&^0xff != blktraceMagic:
		return errors.New("this is no blktrace event: the file is damaged from here on")
	case magic&0xff != blktraceVersion:
		return fmt.Errorf("this is version %d of blktrace's format, and only %d is known: pipe it through blkparse", magic&0xff, blktraceVersion)
	}
	bits := order.Uint32(event[blktraceActionAt:])
	step := blktraceStages[bits&0xff]
	if step == whole || bits&(categoryNotify|categoryPassThrough) != 0 {
		return nil
	}
	device := uint64(order.Uint32(event[blktraceDeviceAt:]))
	var buffer [16]byte
	name := append(strconv.AppendUint(buffer[:0], device>>minorBits, 10), ',')
	disk, err := c.diskNumber(strconv.AppendUint(name, device&(1<<minorBits-1), 10))
	if err != nil {
		return err
	}
	does := action{meta: bits&categoryMeta != 0, noData: bits&categoryDiscard != 0}
	if bits&categoryWrite != 0 {
		does.op = Write
	}
	r := record{time: int64(order.Uint64(event[blktraceTimeAt:]) &^ (3 << 62)), disk: disk, stage: step}
	return c.addEvent(r, does, order.Uint64(event[blktraceSectorAt:]), int64(order.Uint32(event[blktraceBytesAt:])))
}
