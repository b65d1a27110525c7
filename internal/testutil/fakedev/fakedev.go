// Package fakedev has the test doubles: a block device with a volatile write cache that can delay,
// fail, drop, tear and record requests, and a checkpoint store in memory.
package fakedev

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
)

const pageSize = 4096

// Op is a kind of request.
type Op uint8

// The kinds of request.
const (
	Read Op = iota
	Write
	Flush
	Discard
)

func (op Op) String() string { return [...]string{"read", "write", "flush", "discard"}[op] }

// Request is one call to a device.
type Request struct {
	Op             Op
	Offset, Length int64
}

// Overlaps reports whether the request touches a range.
func (r Request) Overlaps(offset, length int64) bool {
	return r.Offset < offset+length && offset < r.Offset+r.Length
}

// Hook runs before each request, with no lock held. It may block. An error fails the request, which
// then has no effect, except for Ignore and Stray.
type Hook func(Request) error

// Ignore, from a Hook, makes a write or a flush succeed without doing anything.
var Ignore = errors.New("ignore the request") //nolint:staticcheck // an instruction, not a failure

// Stray, from a Hook, makes a write succeed and land at this offset.
type Stray int64 //nolint:errname // an instruction, not a failure

func (s Stray) Error() string { return fmt.Sprint("write at ", int64(s)) }

// image is a device's contents. A page is never changed once it is in an image, so copies are cheap.
// A missing page is zeros.
type image map[int64]*[pageSize]byte

var zeroPage [pageSize]byte

func (m image) page(number int64) *[pageSize]byte {
	if p := m[number]; p != nil {
		return p
	}
	return &zeroPage
}

func (m image) read(p []byte, offset int64) {
	for len(p) > 0 {
		n := copy(p, m.page(offset / pageSize)[offset%pageSize:])
		p, offset = p[n:], offset+int64(n)
	}
}

func (m image) write(p []byte, offset int64) {
	for len(p) > 0 {
		fresh := *m.page(offset / pageSize)
		n := copy(fresh[offset%pageSize:], p)
		if fresh == zeroPage {
			delete(m, offset/pageSize)
		} else {
			m[offset/pageSize] = new(fresh)
		}
		p, offset = p[n:], offset+int64(n)
	}
}

type unflushedWrite struct {
	offset int64
	data   []byte
}

// Device is a sparse block device in memory.
type Device struct {
	size       int64
	sectorSize int

	mu        sync.Mutex
	hook      Hook
	current   image
	durable   image
	unflushed []unflushedWrite
	blank     bool
	recording bool
	log       []Request
}

// New returns a device full of zeros.
func New(size int64, sectorSize int) *Device {
	return &Device{size: size, sectorSize: sectorSize, current: image{}, durable: image{}}
}

// Size returns the device's length in bytes.
func (d *Device) Size() int64 { return d.size }

// SectorSize returns the unit that requests are aligned to, and that a power cut does not tear.
func (d *Device) SectorSize() int { return d.sectorSize }

// SetHook replaces the hook. nil removes it.
func (d *Device) SetHook(hook Hook) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// KeepNothing makes the device drop all later writes, for tests that move gigabytes and look only at the requests.
func (d *Device) KeepNothing() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.blank = true
}

// Requests returns the requests since the last call. Recording starts with the first call.
func (d *Device) Requests() []Request {
	d.mu.Lock()
	defer d.mu.Unlock()
	log := d.log
	d.log, d.recording = nil, true
	return log
}

func (d *Device) serve(r Request, effect func()) error {
	if r.Offset < 0 || r.Length > d.size-r.Offset || (r.Offset|r.Length)%int64(d.sectorSize) != 0 {
		panic(fmt.Sprintf("%+v does not fit a device of %d bytes with sectors of %d", r, d.size, d.sectorSize))
	}
	d.mu.Lock()
	hook := d.hook
	if d.recording {
		d.log = append(d.log, r)
	}
	d.mu.Unlock()
	if hook != nil {
		if err := hook(r); errors.Is(err, Ignore) {
			return nil
		} else if err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	effect()
	return nil
}

// ReadAt implements io.ReaderAt.
func (d *Device) ReadAt(p []byte, offset int64) (int, error) {
	if err := d.serve(Request{Read, offset, int64(len(p))}, func() { d.current.read(p, offset) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

// WriteAt implements io.WriterAt.
func (d *Device) WriteAt(p []byte, offset int64) (int, error) {
	if err := d.serve(Request{Write, offset, int64(len(p))}, func() { d.take(p, offset) }); err != nil {
		stray, ok := errors.AsType[Stray](err)
		if !ok {
			return 0, err
		}
		d.Poke(p, int64(stray))
	}
	return len(p), nil
}

// Discard turns a range into zeros.
func (d *Device) Discard(offset, length int64) error {
	return d.serve(Request{Discard, offset, length}, func() { d.take(make([]byte, length), offset) })
}

func (d *Device) take(p []byte, offset int64) {
	if !d.blank {
		d.current.write(p, offset)
		d.unflushed = append(d.unflushed, unflushedWrite{offset, slices.Clone(p)})
	}
}

// Flush makes the writes so far durable.
func (d *Device) Flush() error {
	return d.serve(Request{Op: Flush}, func() {
		for _, w := range d.unflushed {
			for page := w.offset / pageSize; page*pageSize < w.offset+int64(len(w.data)); page++ {
				if d.durable[page] = d.current[page]; d.current[page] == nil {
					delete(d.durable, page)
				}
			}
		}
		d.unflushed = nil
	})
}

// Peek returns what a read would, without being a request.
func (d *Device) Peek(offset, length int64) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := make([]byte, length)
	d.current.read(p, offset)
	return p
}

// Poke changes the device durably, without being a request.
func (d *Device) Poke(p []byte, offset int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.current.write(p, offset)
	d.durable.write(p, offset)
}

// Clone returns the device as a successor finds it after a kill: with its volatile cache, without its hook.
func (d *Device) Clone() *Device {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Device{
		size: d.size, sectorSize: d.sectorSize,
		current: maps.Clone(d.current), durable: maps.Clone(d.durable), unflushed: slices.Clone(d.unflushed),
	}
}

// Grown is Clone with a larger size.
func (d *Device) Grown(size int64) *Device {
	grown := d.Clone()
	grown.size = size
	return grown
}

// AfterPowerCut returns a copy that has what was flushed and a random part of the rest, some writes
// torn between sectors. With a nil rng it has none of the rest.
func (d *Device) AfterPowerCut(rng *rand.Rand) *Device {
	after := d.Clone()
	if rng != nil {
		kept := [...]float64{0, 0.2, 0.5, 0.8, 1}[rng.IntN(5)]
		for _, w := range after.unflushed {
			if rng.IntN(4) > 0 {
				if rng.Float64() < kept {
					after.durable.write(w.data, w.offset)
				}
				continue
			}
			for at := 0; at < len(w.data); at += d.sectorSize {
				if rng.IntN(2) == 0 {
					after.durable.write(w.data[at:at+d.sectorSize], w.offset+int64(at))
				}
			}
		}
	}
	after.current, after.unflushed = maps.Clone(after.durable), nil
	return after
}

// DropUnflushed empties the volatile cache, as a device does when it resets.
func (d *Device) DropUnflushed() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.current, d.unflushed = maps.Clone(d.durable), nil
}
