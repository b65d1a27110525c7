package cache

import (
	"errors"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Read fills p from the volume.
func (v *Volume) Read(p []byte, offset int64, flags Flags) error {
	access := policy.Access{Offset: offset, Length: int64(len(p)), Meta: flags&Meta != 0, Hit: true}
	if !v.sets.InRange(offset, access.Length) {
		return ErrBadRequest
	}
	v.disk.Watch.NoteRead(backing.Span{Offset: offset, Length: access.Length})
	if v.Scrubbing() {
		return v.readForScrub(p, offset)
	}
	began := time.Now()
	for done, piece := range v.sets.Pieces(offset, access.Length) {
		v.fetcher.inherit(piece, setmap.Normal)
		hit, err := v.readPiece(piece, p[done:][:piece.Length()], access.Meta)
		if err != nil {
			v.counters.failedRequests.Add(1)
			return err
		}
		access.Hit = access.Hit && hit
	}
	v.served(access, access.Hit, false, began)
	return nil
}

func (v *Volume) readPiece(p slots.Piece, buf []byte, meta bool) (hit bool, err error) {
	for {
		r, hit := v.beginRead(p, meta)
		if err := v.finishRead(&r, p, buf); !errors.Is(err, slots.ErrDropped) {
			return hit, err
		}
	}
}

// readInstead takes a clean block that the SSD failed to give from the disk, and caches it afresh.
func (v *Volume) readInstead(block slots.Piece, buf []byte) error {
	offset := v.sets.DiskOffset(block)
	return v.disk.Need(backing.ForReadMiss, offset, block.Length(), func(disk *backing.Use) error {
		err := disk.Read(buf, offset)
		if err == nil {
			_ = v.fetcher.fetch(disk, block, setmap.Normal) // a miss will do as well
		}
		return err
	})
}

// beginRead finds the bytes of a piece and, for a miss, begins the fill that the policy asks for. A miss that
// another fill is about to answer waits for that one.
func (v *Volume) beginRead(p slots.Piece, meta bool) (r slots.Read, hit bool) {
	fills, offset := modes[v.modeNow()].fills, v.sets.DiskOffset(p)
	var wish *slots.Wish
	for first, waited := true, false; ; first = false {
		r = v.sets.BeginRead(p, fills && !waited, wish)
		if len(r.Missing) == 0 || !fills || r.Coming == nil && wish != nil {
			return r, first && len(r.Missing) == 0
		}
		if r.End(); r.Coming == nil {
			wish = v.fetcher.wishFor(p, meta)
			continue
		}
		// It still counts as a need of the disk. If the disk is gone, the next round reports that.
		coming := r.Coming
		_ = v.disk.Need(backing.ForReadMiss, offset, p.Length(), func(*backing.Use) error { <-coming; return nil })
		waited = true
	}
}

func (v *Volume) finishRead(r *slots.Read, p slots.Piece, buf []byte) error {
	err := r.CopyCached(buf, v.readInstead)
	if r.End(); r.Fill != nil {
		defer r.Fill.End()
	}
	if err != nil || len(r.Missing) == 0 {
		return err
	}
	var fetched bool
	err = v.disk.Need(backing.ForReadMiss, v.sets.DiskOffset(p), p.Length(), func(disk *backing.Use) error {
		// A wide read may fail on a sector that nobody asked for, so the request gets a try of its own.
		fetched = r.Fill != nil && r.Fill.Fetch(r.Missing, disk.ReadOnce) == nil
		for _, e := range r.Missing {
			if fetched {
				copy(e.Of(buf, p.Start), r.Fill.Bytes(e))
			} else if err := disk.Read(e.Of(buf, p.Start), v.sets.DiskOffset(p.Part(e))); err != nil {
				return err
			}
		}
		return nil
	})
	if fetched {
		v.fetcher.land(r.Fill)
	}
	return err
}

// Peek returns a range of the volume as far as the cache holds it, with zeros for the rest. It counts
// as no request and needs no disk. A write under way may show in part.
func (v *Volume) Peek(offset, length int64) []byte {
	length = max(0, min(length, v.sets.Size()-offset))
	if !v.sets.InRange(offset, length) {
		return nil
	}
	image := journal.Buffer(int(length))
	for done, p := range v.sets.Pieces(offset, length) {
		v.sets.Peek(p, image[done:])
	}
	return image
}
