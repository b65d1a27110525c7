package cache

import (
	"bytes"

	"github.com/ssdcached/ssdcached/internal/engine/ranges"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Dirty data under a trim need not reach a disk whose discards leave zeros. It is overwritten with
// zeros like any other write, so older bytes can't come back, and write-back sends those as a discard.

func (d *diskUse) discardZeroes() bool {
	zeroer, ok := d.Device.(interface{ DiscardZeroes() bool })
	return ok && d.canDiscard() && zeroer.DiscardZeroes()
}

// zeroDirty zeroes the dirty blocks that lie wholly in a range, as far as the SSD takes that.
func (v *Volume) zeroDirty(offset, length int64) {
	c, start, end := v.c, (offset+blockSize-1)&^(blockSize-1), (offset+length)&^(blockSize-1)
	for from := setmap.Set(start >> v.setShift); start < end; from++ {
		var found bool
		if from, found = c.sets.NextDirty(setmap.Key{Volume: v.id, Set: from}); !found || v.setOffset(from) >= end {
			return
		}
		first := max(start, v.setOffset(from))
		for _, p := range v.pieces(first, min(end, v.setOffset(from+1))-first) {
			var dirty []extent
			s := c.lock(p.key)
			if slot, mapped := c.sets.Lookup(p.key); mapped {
				dirty = gather(p.extent, func(block int) sectorMask { return c.dirtySectors(s, slot, block) })
			}
			s.mu.Unlock()
			for _, e := range dirty {
				v.absorb(piece{p.key, e}, zeroes[:e.length()])
			}
		}
	}
}

// writeOrPunch writes back p, but for its blocks of zeros that a trim waits for, which it discards.
func (d *diskUse) writeOrPunch(p []byte, offset int64) error {
	if !d.v.trimsWaiting() || !d.discardZeroes() {
		return d.write(p, offset)
	}
	next := func(at int64) int64 { return min((offset+at)&^(blockSize-1)+blockSize-offset, int64(len(p))) }
	isHole := func(at int64) bool {
		return bytes.Equal(p[at:next(at)], zeroes[:blockSize]) && d.v.isTrimmed(ranges.Range{Start: offset + at, End: offset + next(at)})
	}
	for start, end := int64(0), int64(0); start < int64(len(p)); start = end {
		hole, send := isHole(start), d.writeDevice
		for end = next(start); end < int64(len(p)) && isHole(end) == hole; {
			end = next(end)
		}
		if hole {
			send = d.punch
		}
		if err := d.change(p[start:end], offset+start, send); err != nil {
			return err
		}
	}
	return nil
}

func (d *diskUse) punch(zeros []byte, offset int64) error {
	if d.request(nil, func() error { return d.Device.(discarder).Discard(offset, int64(len(zeros))) }) == nil {
		return nil
	}
	return d.writeDevice(zeros, offset)
}
