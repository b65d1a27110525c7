package cache

import "github.com/ssdcached/ssdcached/pkg/setmap"

// widestGap is about as much as an SSD transfers in the time that one more request would take.
const widestGap = 32 << 10

// stretch is a part of a slot whose dirty segments lie so close that write-back reads it in one
// request. The gaps are read and thrown away: they never reach the disk.
type stretch struct {
	slot setmap.Slot
	extent

	lock    turn // guards what follows
	waiting int  // segments that have not had their bytes
	tried   bool
	chunk   *[chunkSize]byte // nil unless the read succeeded
}

// segmentsOf turns the dirty extents of one chunk, in order, into segments. Near neighbours share a stretch.
func segmentsOf(set *cleaningSet, dirty []extent) []segment {
	segments := make([]segment, len(dirty))
	for i, e := range dirty {
		segments[i] = segment{set: set, extent: e}
		if i == 0 || e.start-dirty[i-1].end > widestGap {
			continue
		}
		previous := &segments[i-1]
		if previous.stretch == nil {
			previous.stretch = &stretch{slot: set.slot, extent: previous.extent, lock: newTurn(), waiting: 1}
		}
		segments[i].stretch = previous.stretch
		previous.stretch.end = e.end
		previous.stretch.waiting++
	}
	return segments
}

// take fills p with one segment's bytes. If it returns false, the segment has to be read alone. A
// failure here counts against nothing, as the bad sector may lie in a gap.
func (s *stretch) take(c *Cache, e extent, p []byte) bool {
	if s == nil {
		return false
	}
	s.lock.take()
	defer s.lock.give()
	if !s.tried {
		s.tried, s.chunk = true, borrowChunk()
		if c.readSlot(s.slot, s.chunk[:s.length()], s.start) != nil {
			s.release()
		}
	}
	if s.chunk == nil {
		return false
	}
	copy(p, e.of(s.chunk[:], s.start))
	if s.waiting--; s.waiting == 0 {
		s.release()
	}
	// Once the journal has failed, only readTrusted knows which bytes are good.
	return !c.journalFailed()
}

func (s *stretch) release() {
	chunks.Put(s.chunk)
	s.chunk = nil
}
