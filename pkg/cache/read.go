package cache

import (
	"fmt"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Read fills p from the volume.
func (v *Volume) Read(p []byte, offset int64, flags Flags) error {
	access := policy.Access{Offset: offset, Length: int64(len(p)), Meta: flags&Meta != 0, Hit: true}
	if !v.inRange(offset, access.Length) {
		return ErrBadRequest
	}
	v.watch.NoteRead(backing.Span{Offset: offset, Length: access.Length})
	start := time.Now()
	for done, part := range v.pieces(offset, access.Length) {
		hit, err := v.readPiece(part, p[done:][:part.length()], access.Meta)
		if err != nil {
			v.counters.failedRequests.Add(1)
			return err
		}
		access.Hit = access.Hit && hit
	}
	v.served(access, access.Hit)
	v.timed(access, start)
	return nil
}

// readPlan says where the bytes of a piece are. While cached is not empty, the slot is held.
type readPlan struct {
	slot            setmap.Slot
	cached, missing []extent
}

func (v *Volume) planRead(s *stripe, p piece) readPlan {
	c := v.c
	slot, mapped := c.sets.Lookup(p.key)
	if !mapped {
		return readPlan{missing: []extent{p.extent}}
	}
	dirtyOnly := c.degraded.Load()
	held := func(block int) sectorMask {
		if dirtyOnly && !c.sets.Dirty(slot).Has(block) {
			return 0
		}
		return c.held(s, slot, block)
	}
	plan := readPlan{slot, gather(p.extent, held), gather(p.extent, func(block int) sectorMask { return ^held(block) })}
	if len(plan.cached) > 0 {
		c.slots[slot].users++
	}
	return plan
}

func (v *Volume) readPiece(p piece, buf []byte, meta bool) (hit bool, err error) {
	plan, filling, hit := v.prepareRead(p, meta)
	if len(plan.cached) > 0 {
		err = v.readCached(p, plan, buf)
		v.c.letGo(p.key, plan.slot)
	}
	if filling != nil {
		defer filling.end()
	}
	if err != nil || len(plan.missing) == 0 {
		return hit, err
	}
	var landed bool
	err = v.withDisk(reasonReadMiss, v.diskOffset(p), p.length(), func(disk *diskUse) error {
		// A wide read may fail on a sector that nobody asked for, so the request gets a try of its own.
		if landed = filling != nil && filling.read(disk, plan.missing) == nil; landed {
			for _, e := range plan.missing {
				copy(e.of(buf, p.start), e.of(filling.buf[:], filling.origin))
			}
			return nil
		}
		for _, e := range plan.missing {
			if err := disk.read(e.of(buf, p.start), v.setOffset(p.key.Set)+e.start); err != nil {
				return err
			}
		}
		return nil
	})
	if landed {
		filling.land()
	}
	return false, err
}

// prepareRead plans a read and, for a miss, begins the fill that the policy asks for. A miss that
// another fill is about to answer waits for that one.
func (v *Volume) prepareRead(p piece, meta bool) (plan readPlan, filling *fill, hit bool) {
	c := v.c
	var wanted *policy.Fetch
	for hit, waited := true, false; ; hit = false {
		s := c.lock(p.key)
		plan = v.planRead(s, p)
		if len(plan.missing) == 0 || v.modeNow() == PassThrough {
			s.mu.Unlock()
			return plan, nil, hit && len(plan.missing) == 0
		}
		other := s.find(p.key, func(a *activity) bool { return !waited && a.brings(plan.missing) })
		if other == nil && wanted != nil {
			if wanted.Length > 0 {
				filling = v.beginFill(s, v.around(p, *wanted), wanted.Class)
			}
			s.mu.Unlock()
			return plan, filling, false
		}
		if len(plan.cached) > 0 {
			c.slots[plan.slot].users--
		}
		if other == nil {
			s.mu.Unlock()
			c.planMu.Lock()
			wanted = new(v.plan.OnMiss(v.observeAll(), policy.Access{Offset: v.diskOffset(p), Length: p.length(), Meta: meta}))
			c.planMu.Unlock()
			continue
		}
		done := other.finished()
		s.mu.Unlock()
		// It still counts as a need of the disk. If the disk is gone, the next round reports that.
		_ = v.withDisk(reasonReadMiss, v.diskOffset(p), p.length(), func(*diskUse) error { <-done; return nil })
		waited = true
	}
}

// around returns the part of a fetch that lies in the same chunk as a piece, with the piece itself.
func (v *Volume) around(p piece, fetch policy.Fetch) piece {
	start, chunk := fetch.Offset-v.setOffset(p.key.Set), p.start/chunkSize*chunkSize
	p.extent = extent{min(start, p.start), max(start+fetch.Length, p.end)}.within(extent{chunk, chunk + chunkSize}).within(v.onDisk(p.key.Set))
	return p
}

func (v *Volume) readCached(p piece, plan readPlan, buf []byte) error {
	for _, e := range plan.cached {
		if v.readTrusted(p.key, plan.slot, e.of(buf, p.start), e.start) == nil {
			continue
		}
		for block := e.blocks().First; block < e.blocks().End; block++ {
			part := piece{p.key, e.within(bytesOf(oneBlock(block)))}
			if err := v.readDespiteErrors(part, plan.slot, part.of(buf, p.start)); err != nil {
				return err
			}
		}
	}
	return nil
}

// readDespiteErrors reads within one block: from the SSD or, if that fails and the block is clean, from the disk.
func (v *Volume) readDespiteErrors(p piece, slot setmap.Slot, buf []byte) error {
	c := v.c
	err := v.readTrusted(p.key, slot, buf, p.start)
	if err == nil {
		return nil
	}
	s := c.lock(p.key)
	dirty := c.sets.Dirty(slot).Has(p.blocks().First)
	s.mu.Unlock()
	if dirty {
		return v.unreadable(p, err)
	}
	// Forgetting the block lets a fill write it afresh, which is how an SSD replaces a bad page.
	if v.openSet(p.key) == nil {
		s := c.lock(p.key)
		if c.slots[slot].has(openOnRecord) {
			c.forgetClean(slot, p.blocks())
		}
		s.mu.Unlock()
	}
	return v.withDisk(reasonReadMiss, v.diskOffset(p), p.length(), func(disk *diskUse) error {
		return disk.read(buf, v.diskOffset(p))
	})
}

func (v *Volume) unreadable(p piece, cause error) error {
	v.counters.unreadable.Add(1)
	v.c.log.Error("a dirty block cannot be read from the cache device; 'ssdcached check' lists them all",
		"volume", v.Info().Name, "offset", v.diskOffset(p), "length", p.length(), "error", cause)
	return fmt.Errorf("%w: %d bytes at offset %d: %w", ErrUnreadable, p.length(), v.diskOffset(p), cause)
}
