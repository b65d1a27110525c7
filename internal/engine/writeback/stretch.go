package writeback

import (
	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// widestGap is about as much as an SSD transfers in the time that one more request would take.
const widestGap = 32 << 10

// stretch is a part of a slot whose dirty segments lie so close that write-back reads it in one
// request. The gaps are read and thrown away: they never reach the disk.
type stretch struct {
	slots.Extent

	lock    await.Lock // guards what follows
	waiting int        // segments that have not had their bytes
	tried   bool
	chunk   *slots.Chunk // nil unless the read succeeded
}

// segmentsOf turns the dirty pieces of one chunk, in order, into segments. Near neighbours share a stretch.
func segmentsOf(set *slots.Cleaning, dirty []slots.Piece) []segment {
	segments := make([]segment, len(dirty))
	for i, p := range dirty {
		segments[i] = segment{Piece: p, set: set}
		if i == 0 || p.Start-dirty[i-1].End > widestGap {
			continue
		}
		previous := &segments[i-1]
		if previous.stretch == nil {
			previous.stretch = &stretch{Extent: previous.Extent, lock: await.NewLock(), waiting: 1}
		}
		segments[i].stretch = previous.stretch
		previous.stretch.End = p.End
		previous.stretch.waiting++
	}
	return segments
}

func (seg segment) read(ssd *slots.SSD, p []byte) error {
	if seg.stretch != nil && ssd.Presence() == slots.Intact && seg.takeFromStretch(p) && !ssd.JournalFailed() {
		return nil
	}
	return seg.set.Read(seg.Extent, p)
}

func (seg segment) takeFromStretch(p []byte) bool {
	s := seg.stretch
	s.lock.Lock()
	defer s.lock.Unlock()
	if !s.tried {
		if s.tried, s.chunk = true, slots.BorrowChunk(); !seg.set.TryRead(s.Extent, s.chunk[:s.Length()]) {
			s.release()
		}
	}
	if s.chunk == nil {
		return false
	}
	copy(p, seg.Of(s.chunk[:], s.Start))
	if s.waiting--; s.waiting == 0 {
		s.release()
	}
	return true
}

func (s *stretch) release() {
	s.chunk.Return()
	s.chunk = nil
}
