package cache

import (
	"errors"
	"sync"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// BeginScrub has the disk answer reads until end is called. Those reads change nothing in the cache, and
// neither the policy nor the Follower hears of them. Writes go through to the disk, in the whole group,
// so a repair is there once it is answered. What is dirty is still read from the cache: call Drain next.
// Scrubs may overlap.
func (v *Volume) BeginScrub() (end func()) {
	holdAgain := v.back.StopHolding()
	v.scrubs.Add(1)
	return sync.OnceFunc(func() {
		v.scrubs.Add(-1)
		holdAgain()
	})
}

// Scrubbing reports whether a scrub has begun and not ended.
func (v *Volume) Scrubbing() bool { return v.scrubs.Load() > 0 }

// readForScrub never makes up for a failed read with a cached copy, as the scrubber has to learn of it.
func (v *Volume) readForScrub(p []byte, offset int64) error {
	// The wake gets no range, or the watcher would have that file fetched.
	fromDisk := func(part slots.Piece, buf []byte) error {
		return v.disk.Need(backing.ForScrub, 0, 0, func(disk *backing.Use) error { return disk.Read(buf, v.sets.DiskOffset(part)) })
	}
	for done, piece := range v.sets.Pieces(offset, int64(len(p))) {
		var r slots.Read
		buf, err := p[done:][:piece.Length()], slots.ErrDropped
		for errors.Is(err, slots.ErrDropped) {
			r = v.sets.BeginDirtyRead(piece)
			err = r.CopyCached(buf, fromDisk)
			r.End()
		}
		for _, e := range r.Missing {
			if err == nil {
				err = fromDisk(piece.Part(e), e.Of(buf, piece.Start))
			}
		}
		if err != nil {
			v.counters.failedRequests.Add(1)
			return err
		}
	}
	v.counters.readMisses.Add(1)
	v.counters.readBytes.Add(int64(len(p)))
	return nil
}
