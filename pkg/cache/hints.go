package cache

import (
	"context"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Hints is how one who knows the volume's files can help the cache. A wrong hint costs no data.
type Hints struct{ v *Volume }

// Hints touches no device.
func (v *Volume) Hints() Hints { return Hints{v} }

// Foresee names the places of a file that is being read, and of the files that would be read next, in that order.
// If the reader turns out to play them, they are fetched while the disk is up.
func (h Hints) Foresee(playlist []Range) {
	h.v.plan.Ask(func(plan *policy.Volume, now time.Time) { plan.Files.Foresee(now, playlist) })
}

// StillReading says that the file which has a byte is still being read, if only from the kernel's memory.
func (h Hints) StillReading(offset int64) {
	h.v.plan.Ask(func(plan *policy.Volume, now time.Time) { plan.Files.StillReading(now, offset) })
	h.v.Nudge()
}

// AwaitVerdict returns once it is clear whether the playlists are being played. The disk should stay up until then.
func (h Hints) AwaitVerdict(ctx context.Context) {
	const step = 250 * time.Millisecond
	for judging, began := true, time.Now(); judging && time.Since(began) < policy.LongestJudging && await.Pause(ctx, step) == nil; {
		h.v.plan.Ask(func(plan *policy.Volume, now time.Time) { judging = plan.Files.IsJudging(now) })
	}
}

// Foresees reports whether Foresee has named a byte, and that is still of use.
func (h Hints) Foresees(offset int64) (named bool) {
	h.v.plan.Tell(func(plan *policy.Volume, now time.Time) { named = plan.Files.Foresees(now, offset) })
	return named
}

// WantsMetadata reports whether the cache would keep more.
func (h Hints) WantsMetadata() (wanted bool) {
	h.v.plan.Tell(func(plan *policy.Volume, now time.Time) { wanted = plan.Files.HasRoomForMetadata(now) })
	return wanted && modes[h.v.modeNow()].fills
}

// Gather takes all small reads for metadata, until end.
func (h Hints) Gather() (end func()) {
	h.v.plan.Ask(func(plan *policy.Volume, _ time.Time) { plan.Files.BeginGathering() })
	return func() { h.v.plan.Ask(func(plan *policy.Volume, _ time.Time) { plan.Files.EndGathering() }) }
}

// Kept lists the sets that are evicted last: the metadata that has been read or written.
func (h Hints) Kept() (sets []Range) {
	v, all := h.v.sets, h.v.c.table.Map
	h.v.plan.CatchUp()
	for slot := range setmap.Slot(all.Slots()) {
		if key, mapped := all.Owner(slot); mapped && key.Volume == v.ID && all.Class(slot) == setmap.Kept {
			offset := int64(key.Set) * v.SetSize
			sets = append(sets, Range{Offset: offset, Length: min(v.SetSize, v.Size()-offset)})
		}
	}
	return sets
}
