package cache_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"
)

const sector = 512

// A version names what a write put in each of its sectors.
type version uint32

const (
	zeros    version = 0
	original version = 1
)

type tick int64

const never tick = math.MaxInt64

func fillSectors(p []byte, offset int64, v version) {
	clear(p)
	for at := 0; v != zeros && at < len(p); at += sector {
		word := uint64(v)<<32 | uint64((offset+int64(at))/sector)
		for i := 0; i < sector; i += 8 {
			binary.LittleEndian.PutUint64(p[at+i:], word)
		}
	}
}

func pattern(offset, length int64, v version) []byte {
	p := make([]byte, length)
	fillSectors(p, offset, v)
	return p
}

type event struct {
	version      version
	began, ended tick
	fua          bool
	hint         bool // a discard, which may do nothing
}

// history is the plain model of a volume: for each sector, every write to it and when it ran.
type history struct {
	mu      sync.Mutex
	now     tick
	last    version
	flushed tick // when the latest flush that has succeeded began
	sectors [][]*event
}

func newHistory(size int64) *history {
	h, first := &history{now: 1, last: original, flushed: 1, sectors: make([][]*event, size/sector)}, &event{version: original}
	for i := range h.sectors {
		h.sectors[i] = []*event{first}
	}
	return h
}

func (h *history) tick() tick {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.now++
	return h.now
}

func (h *history) nextVersion() version {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last++
	return h.last
}

// record runs a write. One that fails may have happened, then or later.
func (h *history) record(offset, length int64, e event, write func() error) error {
	h.mu.Lock()
	h.now++
	e.began, e.ended = h.now, never
	for i := offset / sector; i < (offset+length)/sector; i++ {
		h.sectors[i] = append(h.sectors[i], &e)
	}
	h.mu.Unlock()
	err := write()
	if err == nil {
		h.mu.Lock()
		h.now++
		e.ended = h.now
		h.mu.Unlock()
	}
	return err
}

func (h *history) flush(flush func() error) error {
	began := h.tick()
	err := flush()
	if err == nil {
		h.mu.Lock()
		h.flushed = max(h.flushed, began)
		h.mu.Unlock()
	}
	return err
}

// window says which writes an observer must see, and which it may.
type window struct {
	must, mustIfFUA tick // those that ended before
	may             tick // those that began before
}

func (h *history) sinceFlush() window {
	h.mu.Lock()
	defer h.mu.Unlock()
	return window{must: h.flushed, mustIfFUA: h.now + 1, may: never}
}

func since(t tick) window { return window{t, t, never} }

// kept reports a sector of the volume that changed, unless to zeros by a discard that its bytes do not follow.
func (h *history) kept(before, after []byte, w window, across string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	before, blank := slices.Clone(before), make([]byte, sector)
	for at := 0; at < len(before); at += sector {
		had, events := version(binary.LittleEndian.Uint64(before[at:])>>32), h.sectors[at/sector]
		written := slices.IndexFunc(events, func(e *event) bool { return e.version == had })
		trimmed := written >= 0 && slices.ContainsFunc(events, func(e *event) bool {
			return e.hint && e.began < w.may && e.ended >= events[written].began
		})
		if trimmed && bytes.Equal(after[at:at+sector], blank) {
			clear(before[at : at+sector])
		}
	}
	return same(before, after, across)
}

// check reports a sector that is foreign, from the future, or older than a write that must be seen.
func (h *history) check(p []byte, offset int64, w window) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	want := make([]byte, sector)
	for at := int64(0); at < int64(len(p)); at += sector {
		got, events := version(binary.LittleEndian.Uint64(p[at:])>>32), h.sectors[(offset+at)/sector]
		if fillSectors(want, offset+at, got); !bytes.Equal(want, p[at:at+sector]) {
			return fmt.Errorf("the sector at %d is foreign: %x", offset+at, p[at:at+8])
		}
		newest, allowed := &event{}, false
		for _, e := range events {
			if !e.hint && (e.ended < w.must || e.fua && e.ended < w.mustIfFUA) && e.began > newest.began {
				newest = e
			}
		}
		for _, e := range events {
			allowed = allowed || e.version == got && e.began < w.may && e.ended >= newest.began
		}
		if !allowed {
			return fmt.Errorf("the sector at %d has version %d, and should have %d or later", offset+at, got, newest.version)
		}
	}
	return nil
}
