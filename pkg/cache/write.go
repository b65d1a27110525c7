package cache

import (
	"errors"
	"time"

	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Write stores p in the volume. A full cache makes it wait, not fail.
func (v *Volume) Write(p []byte, offset int64, flags Flags) error {
	return v.write(offset, int64(len(p)), flags, func(done int64, part piece) (bool, error) {
		return v.writePiece(part, p[done:][:part.length()])
	})
}

// write runs a request piece by piece. store reports whether it spared the disk.
func (v *Volume) write(offset, length int64, flags Flags, store func(done int64, p piece) (bool, error)) error {
	if !v.inRange(offset, length) {
		return ErrBadRequest
	}
	start, allAbsorbed := time.Now(), true
	v.cancelTrims(offset, length)
	v.learn(offset, length)
	for done, part := range v.pieces(offset, length) {
		absorbed, err := store(done, part)
		if err != nil {
			v.counters.failedRequests.Add(1)
			return err
		}
		allAbsorbed = allAbsorbed && absorbed
	}
	access := policy.Access{Offset: offset, Length: length, Write: true, Meta: flags&Meta != 0}
	if v.served(access, allAbsorbed); allAbsorbed {
		v.timed(access, start)
	}
	if flags&FUA != 0 {
		return v.Flush()
	}
	return nil
}

func (v *Volume) writePiece(p piece, data []byte) (absorbed bool, err error) {
	if v.absorb(p, data) {
		return true, nil
	}
	return false, v.bypass(p, data, func(disk *diskUse) error { return disk.write(data, v.diskOffset(p)) })
}

// absorb writes a piece to the SSD alone. It returns false if the disk has to take it.
func (v *Volume) absorb(p piece, data []byte) bool {
	c, h := v.c, new(Hit)
	for {
		v.gate.RLock()
		found, obstacle := v.beginAbsorb(h, p)
		if found == none {
			err := c.writeSlot(h.slot, data, p.start)
			v.endAbsorb(h, err == nil)
			v.gate.RUnlock()
			if err != nil {
				c.ssdFailed(h.slot, p.extent, err)
			}
			return err == nil
		}
		v.gate.RUnlock()

		// A failed commit ends write-back mode, which the next round finds.
		switch found {
		case mustWait:
			c.await(p.key, obstacle)
		case needsCommit:
			_ = c.commit()
		case needsOpen:
			_ = v.openSet(p.key)
		case needsRoom:
			if !v.awaitRoom() {
				return false
			}
		default:
			return false
		}
	}
}

// await returns once an activity that was found on a set is over. It may return early, so callers look again.
func (c *Cache) await(key setmap.Key, activity *activity) {
	s := c.lock(key)
	for a := s.activities; a != nil; a = a.next {
		if a == activity && a.key == key {
			done := a.finished()
			s.mu.Unlock()
			<-done
			return
		}
	}
	s.mu.Unlock()
}

// exclusiveWrite has some blocks of a set to itself.
type exclusiveWrite struct {
	activity
	slot   setmap.Slot
	mapped bool
	dirty  bool // some of the blocks are
}

// beginExclusive waits until the blocks are free of other writes, and safe to change on the disk.
func (v *Volume) beginExclusive(p piece, claim bool) (*exclusiveWrite, error) {
	return v.beginChange(exclusive, p, claim)
}

func (v *Volume) beginChange(kind activityKind, p piece, claim bool) (*exclusiveWrite, error) {
	c := v.c
	w := &exclusiveWrite{activity: activity{key: p.key, kind: kind, span: p.blocks()}}
	for {
		var s *stripe
		if claim {
			s, _, _ = v.lockWithSlot(p.key, setmap.Normal)
		} else {
			s = c.lock(p.key)
		}
		obstacle := s.obstacle(&w.activity)
		w.slot, w.mapped = c.sets.Lookup(p.key)
		w.mapped = w.mapped && !v.retired.Load()
		if obstacle == nil && (!w.mapped || c.slots[w.slot].has(openOnRecord)) {
			if w.mapped {
				c.slots[w.slot].users++
				w.dirty = c.sets.Dirty(w.slot).Any(w.span)
			}
			s.begin(&w.activity)
			s.mu.Unlock()
			return w, nil
		}
		s.mu.Unlock()
		if obstacle != nil {
			c.await(p.key, obstacle)
		} else if err := v.openSet(p.key); err != nil {
			return nil, err
		}
	}
}

// endExclusive applies update to the slot, if there is one, and frees the blocks.
func (v *Volume) endExclusive(w *exclusiveWrite, update func(*stripe)) {
	s := v.c.lock(w.key)
	defer s.mu.Unlock()
	if w.mapped {
		if update != nil {
			update(s)
		}
		v.c.slots[w.slot].set(recentlyOpen)
		v.c.slots[w.slot].users--
	}
	s.end(&w.activity)
}

var errOverDirty = errors.New("the blocks are dirty")

// bypass sends a piece to the disk, with send, and keeps the cache in step. data is the piece's
// bytes, or nil if they are not worth caching.
func (v *Volume) bypass(p piece, data []byte, send func(*diskUse) error) error {
	reason := reasonWrite
	if v.modeNow() == WriteBack {
		reason = reasonCacheFull
	}
	for {
		if err := v.retireIfFailed(); err != nil {
			return err
		}
		err := v.withDisk(reason, v.diskOffset(p), p.length(), func(disk *diskUse) error {
			err := v.writeOverClean(disk, p, data, send)
			if errors.Is(err, errOverDirty) {
				return v.writeOverDirty(disk, p, send)
			}
			return err
		})
		if !errors.Is(err, errJournal) {
			return err
		}
	}
}

func (v *Volume) writeOverClean(disk *diskUse, p piece, data []byte, send func(*diskUse) error) error {
	c, keep := v.c, data != nil && v.modeNow() == WriteThrough
	w, err := v.beginExclusive(p, keep)
	if err != nil {
		return err
	}
	if w.dirty {
		v.endExclusive(w, nil)
		return errOverDirty
	}
	err = disk.bypass(send)
	if keep = keep && w.mapped && err == nil; keep {
		if err := c.writeSlot(w.slot, data, p.start); err != nil {
			c.ssdFailed(w.slot, p.extent, err)
			keep = false
		}
	}
	v.endExclusive(w, func(s *stripe) {
		if !keep {
			c.forgetClean(w.slot, w.span)
		} else if c.markValid(s, w.slot, v.padded(p).wholeBlocks()) {
			c.markChanged(w.slot)
		}
	})
	return err
}

// writeOverDirty replaces dirty blocks by way of the disk: after a change of mode, or when the SSD
// will not take them. They stay dirty, and so win in recovery, until the disk durably has the write.
func (v *Volume) writeOverDirty(disk *diskUse, p piece, send func(*diskUse) error) error {
	c := v.c
	v.writeBackLock.take() // a write-back under way could put older bytes on top of ours
	defer v.writeBackLock.give()
	w, err := v.beginExclusive(p, false)
	if err != nil {
		return err
	}
	if w.dirty {
		v.beforeBypass()
		err = v.writeBackEdges(disk, p, w.slot)
	}
	if err == nil {
		err = disk.bypass(send)
	}
	if err == nil && w.dirty {
		err = disk.flush()
	}
	c.commitLock.take()
	v.endExclusive(w, func(s *stripe) {
		if err == nil {
			c.markClean(s, w.slot, w.span)
		}
		c.forgetClean(w.slot, w.span)
	})
	c.commitLock.give()
	if err != nil || !w.dirty {
		return err
	}
	c.room.fire()
	return c.commit()
}

// writeBackEdges copies to the disk the dirty sectors that share a block with a piece.
func (v *Volume) writeBackEdges(disk *diskUse, p piece, slot setmap.Slot) error {
	s := v.c.lock(p.key)
	edges := gather(bytesOf(p.blocks()).within(v.onDisk(p.key.Set)), func(block int) sectorMask {
		return v.c.dirtySectors(s, slot, block) &^ sectorsOf(p.extent, block)
	})
	s.mu.Unlock()
	chunk := borrowChunk()
	defer chunks.Put(chunk)
	for _, e := range edges {
		edge, buf := piece{p.key, e}, chunk[:e.length()]
		if err := v.readTrusted(p.key, slot, buf, e.start); err != nil {
			return v.unreadable(edge, err)
		}
		if err := disk.write(buf, v.diskOffset(edge)); err != nil {
			return err
		}
	}
	return nil
}
