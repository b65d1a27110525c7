package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
)

// runLength is how many records are sorted in memory at once: 20 MiB of them.
const runLength = 1 << 19

// record is a request, or a blktrace event, as its file states it.
type record struct {
	time    int64 // nanoseconds from an origin that is the same throughout the input
	offset  int64
	service int64
	length  uint32
	order   uint32 // keeps the file's order among records of one time
	disk    uint16
	op      Op
	meta    bool
	stage   stage
}

func byTime(a, b record) int {
	if a.time != b.time {
		return cmp.Compare(a.time, b.time)
	}
	return cmp.Compare(a.order, b.order)
}

// spool sorts records by time: it keeps sorted runs and merges them on the way out.
type spool struct {
	runLength int
	batch     []record
	encoded   []byte
	file      *os.File // nil as long as one run holds everything
	sizes     []int64  // of each run, in bytes
}

func (s *spool) add(r record) error {
	if len(s.batch) == s.runLength {
		if err := s.spill(); err != nil {
			return err
		}
	}
	s.batch = append(s.batch, r)
	return nil
}

// finish ends the adding.
func (s *spool) finish() (err error) {
	if s.file == nil {
		s.encodeRun()
	} else {
		err = s.spill()
		s.encoded = nil
	}
	s.batch = nil
	return err
}

func (s *spool) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "ssdcached-trace-"); err == nil {
			err = os.Remove(s.file.Name())
		}
	}
	if err == nil {
		s.encodeRun()
		_, err = s.file.Write(s.encoded)
	}
	if err != nil {
		return fmt.Errorf("a long trace is sorted in a temporary file, which failed: %w. Set TMPDIR to a directory with room", err)
	}
	return nil
}

func (s *spool) encodeRun() {
	s.encoded = s.encoded[:0]
	previous := new(record)
	slices.SortFunc(s.batch, byTime)
	for i := range s.batch {
		r := &s.batch[i]
		tag := int64(r.disk)<<8 | int64(r.stage)<<2 | int64(r.op)<<1
		if r.meta {
			tag |= 1
		}
		for _, field := range [encodedFields]int64{
			r.time - previous.time, r.offset - previous.offset, int64(r.length), r.service, int64(r.order) - int64(previous.order), tag,
		} {
			s.encoded = binary.AppendVarint(s.encoded, field)
		}
		previous = r
	}
	s.sizes = append(s.sizes, int64(len(s.encoded)))
	s.batch = s.batch[:0]
}

func (s *spool) close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}

const encodedFields = 6

// run reads one sorted run back.
type run struct {
	source *bufio.Reader
	head   record
}

func (r *run) advance() error {
	window, err := r.source.Peek(encodedFields * binary.MaxVarintLen64)
	if len(window) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	var fields [encodedFields]int64
	used := 0
	for i := range fields {
		value, n := binary.Varint(window[used:])
		if n <= 0 {
			return errors.New("the trace's temporary file is damaged")
		}
		fields[i], used = value, used+n
	}
	tag := fields[5]
	r.head = record{
		time: r.head.time + fields[0], offset: r.head.offset + fields[1], length: uint32(fields[2]), service: fields[3],
		order: r.head.order + uint32(fields[4]), disk: uint16(tag >> 8), stage: stage(tag >> 2 & 63), op: Op(tag >> 1 & 1), meta: tag&1 != 0,
	}
	_, err = r.source.Discard(used)
	return err
}

// sorted yields the records of a finished spool in time order. An error is the last thing that it yields.
func (s *spool) sorted() iter.Seq2[record, error] {
	var store io.ReaderAt = bytes.NewReader(s.encoded)
	if s.file != nil {
		store = s.file
	}
	return func(yield func(record, error) bool) {
		var runs []*run // latest head first, so that the next record comes off the end
		enqueue := func(r *run) (err error) {
			if err = r.advance(); err == nil {
				at, _ := slices.BinarySearchFunc(runs, r, func(a, b *run) int { return byTime(b.head, a.head) })
				runs = slices.Insert(runs, at, r)
			} else if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
		var err error
		var start int64
		for _, size := range s.sizes {
			err = cmp.Or(err, enqueue(&run{source: bufio.NewReaderSize(io.NewSectionReader(store, start, size), 32<<10)}))
			start += size
		}
		for err == nil && len(runs) > 0 {
			next := runs[len(runs)-1]
			if runs = runs[:len(runs)-1]; !yield(next.head, nil) {
				return
			}
			err = enqueue(next)
		}
		if err != nil {
			yield(record{}, err)
		}
	}
}
