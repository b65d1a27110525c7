package cache

import "github.com/ssdcached/ssdcached/internal/journal"

// Peek returns a range of the volume as far as the cache holds it, with zeros for the rest. It counts
// as no request and needs no disk. A write under way may show in part.
func (v *Volume) Peek(offset, length int64) []byte {
	length = max(0, min(length, v.size-offset))
	if !v.inRange(offset, length) {
		return nil
	}
	c, image := v.c, journal.Buffer(int(length))
	for done, p := range v.pieces(offset, length) {
		s := c.lock(p.key)
		slot, mapped := c.sets.Lookup(p.key)
		if !mapped || c.slots[slot].has(leaving) || v.retired.Load() {
			s.mu.Unlock()
			continue
		}
		held := gather(p.extent, func(block int) sectorMask { return c.held(s, slot, block) })
		c.slots[slot].users++
		s.mu.Unlock()
		for _, e := range held {
			if part := e.of(image[done:], p.start); v.readTrusted(p.key, slot, part, e.start) != nil {
				clear(part)
			}
		}
		s = c.lock(p.key)
		c.slots[slot].users--
		s.mu.Unlock()
	}
	return image
}
