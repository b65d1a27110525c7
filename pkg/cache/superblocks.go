package cache

import (
	"slices"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// SetLandmarks replaces the offsets that Attach was given, as when the partitions have changed.
func (v *Volume) SetLandmarks(landmarks []int64) error {
	v.c.admin.Lock()
	defer v.c.admin.Unlock()
	entry := v.record.Entry()
	if landmarks = landmarks[:min(len(landmarks), backing.MostLandmarks)]; slices.Equal(landmarks, entry.Landmarks) {
		return nil
	}
	defer v.Nudge()
	entry.Landmarks = slices.Clone(landmarks)
	return v.record.SetEntry(entry)
}

// learnSuperblocks comes before a write, and has those of its blocks watched that look like a superblock.
func learnSuperblocks(v *Volume, write backing.Span) {
	// A repair is a read and then a write too. If its block were watched, the rot there would pass for another program's write.
	if v.Scrubbing() {
		return
	}
	watch, learned := v.disk.Watch, false
	for offset, ok := watch.Wants(write); ok; offset, ok = watch.Wants(write) {
		if block := (backing.Span{Offset: offset, Length: min(slots.BlockSize, v.sets.Size()-offset)}); watch.Covers(block) {
			watch.Learn(offset, nil)
		} else {
			learnBlock(v, v.sets.PieceAt(block.Offset, block.Length))
			learned = true
		}
	}
	if learned {
		_ = v.record.Save() // a failed commit ends write-back mode, which the write finds
		v.Nudge()
	}
}

// learnBlock takes the disk's bytes from the cache if it can, as the disk may be asleep.
func learnBlock(v *Volume, p slots.Piece) {
	var onDisk []byte
	if change, err := v.sets.BeginChange(p, false); err == nil {
		defer change.End()
		if buf := journal.Buffer(int(p.Length())); !change.Dirty && !v.disk.Changes.Behind() && change.Cached() && change.Read(p.Extent, buf) == nil {
			onDisk = buf
		}
	}
	v.disk.Watch.Learn(v.sets.DiskOffset(p), onDisk)
}
