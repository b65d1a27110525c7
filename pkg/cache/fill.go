package cache

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// fill copies blocks of one chunk from the disk into the cache.
type fill struct {
	activity
	v      *Volume
	class  setmap.Class
	wanted extent // bounds the blocks that were in the mask at the start
	buf    *[chunkSize]byte
	origin int64 // the byte of the set that buf starts with
}

// brings reports whether the activity is a fill that will supply all of the extents.
func (a *activity) brings(extents []extent) bool {
	if a.kind != fetching && a.kind != landing {
		return false
	}
	for _, e := range extents {
		if !a.mask.All(e.blocks()) {
			return false
		}
	}
	return true
}

// beginFill takes on the blocks of a piece that are not cached, being written or being filled. It
// returns nil if there are none. The caller holds the stripe, and must end the fill.
func (v *Volume) beginFill(s *stripe, p piece, class setmap.Class) *fill {
	f := &fill{activity: activity{key: p.key, kind: fetching, mask: setmap.NewBitmap(v.c.geometry.BlocksPerSet())}, v: v, class: class}
	f.mask.Add(p.blocks())
	if slot, mapped := v.c.sets.Lookup(p.key); mapped {
		subtract(f.mask, v.c.sets.Valid(slot))
	}
	s.begin(&f.activity)
	for run := range f.mask.Runs() {
		if f.wanted.length() == 0 {
			f.wanted = bytesOf(run)
		}
		f.wanted.end = bytesOf(run).end
	}
	if f.wanted.length() == 0 {
		s.end(&f.activity)
		return nil
	}
	return f
}

// read fetches the fill's blocks, and the given extents of the same chunk, in one request.
func (f *fill) read(disk *diskUse, also []extent) error {
	e := f.wanted
	if len(also) > 0 {
		e = extent{min(e.start, also[0].start), max(e.end, also[len(also)-1].end)}
	}
	e = bytesOf(e.blocks())
	f.v.fillBuffers.take()
	f.buf, f.origin = borrowChunk(), e.start
	present := e.within(f.v.onDisk(f.key.Set))
	clear(f.buf[present.length():e.length()])
	return disk.readOnce(f.buf[:present.length()], f.v.setOffset(f.key.Set)+e.start)
}

// land writes to the SSD what no write has overtaken. It reports whether there was room.
func (f *fill) land() bool {
	v, c := f.v, f.v.c
	s, slot, ok := v.lockWithSlot(f.key, f.class)
	if !ok {
		s.mu.Unlock()
		return false
	}
	f.kind = landing
	c.slots[slot].users++
	completes := false
	for run := range f.mask.Runs() {
		completes = completes || c.sets.Dirty(slot).Any(run)
	}
	extents := gather(f.wanted, func(block int) sectorMask {
		if !f.mask.Has(block) {
			return 0
		}
		return ^c.held(s, slot, block)
	})
	s.mu.Unlock()

	var err error
	var bytes int64
	for _, e := range extents {
		if err = c.writeSlot(slot, e.of(f.buf[:], f.origin), e.start); err != nil {
			c.ssdFailed(slot, e, err)
			break
		}
		bytes += e.length()
	}

	if err == nil && completes {
		// These sectors become part of a dirty block, and so must not be lost with a failed flush.
		v.absorbed.written.Add(1)
		err = c.commit()
	}

	s = c.lock(f.key)
	if err == nil {
		for run := range f.mask.Runs() {
			c.markValid(s, slot, run)
		}
		if v.ahead.behind() {
			v.markOpen(f.key.Set, slot) // a power cut may yet take from the disk what we have just read
		}
		c.markChanged(slot)
	}
	c.slots[slot].users--
	s.mu.Unlock()

	v.counters.filledBytes.Add(bytes)
	c.planMu.Lock()
	v.plan.Filled(time.Now(), bytes)
	c.planMu.Unlock()
	c.callAttention()
	return true
}

func (f *fill) end() {
	s := f.v.c.lock(f.key)
	s.end(&f.activity)
	s.mu.Unlock()
	if f.buf != nil {
		chunks.Put(f.buf)
		f.v.fillBuffers.give()
	}
}

// fetch brings a piece into the cache with no request waiting for it. It reports whether there was room.
func (v *Volume) fetch(p piece, class setmap.Class, use func(func(*diskUse) error) error) (room bool, err error) {
	if v.modeNow() == PassThrough {
		return false, nil
	}
	s := v.c.lock(p.key)
	f := v.beginFill(s, p, class)
	s.mu.Unlock()
	if f == nil {
		return true, nil
	}
	defer f.end()
	if err := use(func(disk *diskUse) error { return f.read(disk, nil) }); err != nil {
		return true, err
	}
	v.landing.RLock()
	defer v.landing.RUnlock()
	if v.abandoned {
		return true, ErrOffline
	}
	return f.land(), nil
}
