package cache

import (
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Hit is a request whose bytes the caller moves itself, to or from one place on the cache device.
// Deciding on one never blocks and allocates nothing. The caller owns the value, may reuse it after
// Finish, and must not copy it in between.
type Hit struct {
	v      *Volume
	piece  piece
	slot   setmap.Slot
	access policy.Access

	write       activity
	mayBePartly bool // it holds a reservation for partial blocks
}

// BeginRead returns where on the cache device the bytes are, if they are all there in one piece.
// The caller reads them and calls Finish. Otherwise it calls Read.
func (v *Volume) BeginRead(h *Hit, offset, length int64, flags Flags) (ssdOffset int64, ok bool) {
	c, p := v.c, v.pieceAt(offset, length)
	if !v.movable(p, offset) || c.degraded.Load() {
		return 0, false
	}
	v.watch.NoteRead(backing.Span{Offset: offset, Length: length})
	s := c.lock(p.key)
	slot, ok := c.sets.Holds(p.key, p.blocks())
	if ok {
		c.hold(s, slot)
	}
	s.mu.Unlock()
	h.v, h.piece, h.slot = v, p, slot
	h.access = policy.Access{Offset: offset, Length: length, Meta: flags&Meta != 0, Hit: true}
	return c.geometry.SlotOffset(slot) + p.start, ok
}

// BeginWrite returns where on the cache device the bytes can go, if they can go there at once. The
// caller writes them and calls Finish. Otherwise it calls Write.
func (v *Volume) BeginWrite(h *Hit, offset, length int64, flags Flags) (ssdOffset int64, ok bool) {
	p := v.pieceAt(offset, length)
	if flags&FUA != 0 || !v.movable(p, offset) {
		return 0, false
	}
	if _, mustLearn := v.watch.Wants(backing.Span{Offset: offset, Length: length}); mustLearn || !v.gate.TryRLock() {
		return 0, false
	}
	v.cancelTrims(offset, length)
	if hindrance, _ := v.beginAbsorb(h, p); hindrance != none {
		v.gate.RUnlock()
		return 0, false
	}
	h.access = policy.Access{Offset: offset, Length: length, Meta: flags&Meta != 0, Write: true}
	return v.c.geometry.SlotOffset(h.slot) + p.start, true
}

func (v *Volume) movable(p piece, offset int64) bool {
	return p.length() > 0 && p.end <= v.setSize && v.inRange(offset, p.length()) && v.c.fitsSSD(p.extent)
}

// Finish ends a hit. If the bytes did not all move, the caller must then repeat the request with Read or Write.
func (h *Hit) Finish(moved bool) {
	v, c := h.v, h.v.c
	if h.access.Write {
		v.endAbsorb(h, moved)
		v.gate.RUnlock()
		c.ssdBytes.written.Add(h.access.Length)
	} else {
		c.letGo(h.piece.key, h.slot)
		c.ssdBytes.read.Add(h.access.Length)
	}
	if moved {
		v.served(h.access, true)
	}
}

// Timed reports when a finished hit began, for placement by predicted benefit. A sample of the hits will do.
func (h *Hit) Timed(start time.Time) { h.v.timed(h.access, start) }

// hindrance is why a write cannot go to the SSD yet.
type hindrance uint8

const (
	none        hindrance = iota
	mustBypass            // the disk has to take it
	mustWait              // for another activity
	needsCommit           // to free the handover log or the budget of partial blocks, or to finish an eviction
	needsOpen             // it changes clean blocks
	needsRoom             // no slot is free, or the volume has its share of dirty ones
)

// beginAbsorb starts a write to the SSD alone. The caller holds the gate.
func (v *Volume) beginAbsorb(h *Hit, p piece) (hindrance, *activity) {
	c := v.c
	if v.modeNow() != WriteBack {
		return mustBypass, nil
	}
	if !c.handover.Reserve() {
		return needsCommit, nil
	}
	h.v, h.piece = v, p
	h.write = activity{key: p.key, kind: absorbing, span: p.blocks(), wholeBlocks: p.wholeBlocks() == p.blocks()}
	if !c.fitsSSD(p.extent) {
		h.write.kind = exclusive
	}
	s := c.lock(p.key)
	found, obstacle := v.admit(s, h)
	s.mu.Unlock()
	if found != none {
		c.handover.Cancel()
	}
	return found, obstacle
}

func (v *Volume) admit(s *stripe, h *Hit) (hindrance, *activity) {
	c, p, span := v.c, h.piece, h.write.span
	if obstacle := s.obstacle(&h.write); obstacle != nil {
		return mustWait, obstacle
	}
	slot, mapped := c.sets.Lookup(p.key)
	if v.hasItsShare() && (!mapped || !c.sets.HasDirty(slot)) {
		return needsRoom, nil
	}
	if !mapped {
		if slot, mapped = v.claim(p.key, setmap.Normal); !mapped {
			return needsRoom, nil
		}
	}
	control, valid := &c.slots[slot], c.sets.Valid(slot)
	switch {
	case control.has(leaving):
		return needsCommit, nil
	case !control.has(openOnRecord) && (control.has(open) || c.anyClean(slot, span)):
		return needsOpen, nil
	}
	h.mayBePartly = v.padded(p).wholeBlocks() != span && (!valid.Has(span.First) || !valid.Has(span.End-1))
	if h.mayBePartly && !c.partials.reserve() {
		if c.partials.ended.Load() > 0 {
			return needsCommit, nil
		}
		return mustBypass, nil
	}
	h.slot = slot
	control.users++
	s.begin(&h.write)
	return none, nil
}

func (v *Volume) endAbsorb(h *Hit, written bool) {
	c, p, control := v.c, h.piece, &v.c.slots[h.slot]
	s := c.lock(p.key)
	if written {
		if !c.touchesDirty(h.slot, h.write.span) {
			v.counters.newRuns.Add(1)
		}
		e := c.markWritten(s, h.slot, v.padded(p))
		write := handover.Write{Slot: h.slot, Volume: v.id, Set: p.key.Set, Start: uint32(e.start), End: uint32(e.end)}
		c.handover.Add(write)
		v.absorbed.written.Add(1)
		if c.journalFailed() {
			c.distrust(write)
		}
	} else {
		c.handover.Cancel()
		c.forgetClean(h.slot, h.write.span)
	}
	if control.has(open) && !control.has(recentlyOpen) {
		control.set(recentlyOpen)
	}
	control.users--
	s.end(&h.write)
	s.mu.Unlock()
	if h.mayBePartly {
		c.partials.cancel()
	}
}
