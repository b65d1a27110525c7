package cache

import (
	"context"
	"slices"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/writeback"
)

// Whole says whether the disks of a group, without the cache, hold their volumes as they were at one instant.
type Whole = journal.Whole

// The values of Whole.
const (
	WholeUnknown = journal.WholeUnknown
	IsWhole      = journal.IsWhole
	IsMixed      = journal.IsMixed
)

// Standing is what a volume's disk would be without the cache: its Whole, the instant AsOf which it is whole
// (zero if it lacks nothing), and the names of the others in its Group.
type Standing = writeback.Standing

// Standing touches no device.
func (v *Volume) Standing() Standing { return v.back.Standing() }

// OnStanding sets who hears that disks have become whole or mixed. No disk is mixed before that call has returned.
func (c *Cache) OnStanding(listener func(mixed bool)) { c.writers.OnStanding(listener) }

// SetGroups says which volumes are written back together. Any other stands alone.
func (c *Cache) SetGroups(groups [][]*Volume) {
	var writers [][]*writeback.Writer
	for _, group := range groups {
		writers = append(writers, writersOf(group))
	}
	c.writers.SetGroups(writers)
}

// LimitInstants bounds the memory that the end of a write-back asks for while it holds writes, which may be
// the very writes that would free memory. Writers then outpace the disk sooner. Zero lifts the bound.
func (c *Cache) LimitInstants(bytes int64) { c.writers.MostAtOnce.Store(bytes) }

// Group returns the volumes that are written back with this one, which is among them.
func (v *Volume) Group() []*Volume {
	return slices.DeleteFunc(slices.Clone(v.c.Volumes()), func(other *Volume) bool { return !v.back.IsWith(other.back) })
}

// WriteBackSoon has the disks of the volume's group woken and made whole, in the background. The reason goes to Power.Need.
func (v *Volume) WriteBackSoon(reason string) { v.back.Soon(reason) }

// Drain writes all dirty data to the disk, and flushes it. Meanwhile writes go through to the disk,
// so it ends under any load. progress, if not nil, hears how many dirty bytes are left.
// After an error, what could be saved has been, and the rest is still dirty.
func (v *Volume) Drain(ctx context.Context, progress func(left int64)) error {
	return v.back.Drain(ctx, progress)
}

// SendTrims wakes the disk, if need be, for the trims that wait. The volume must be drained.
func (v *Volume) SendTrims(ctx context.Context) error { return v.back.SendTrims(ctx) }

// PrepareStandby makes the disk a whole copy of the volume as it was at one instant, and flushes it.
// If that would take a sleeping disk of its group, all stay whole as of an earlier instant.
// It does not go through Power: the caller is the Power, and cancels ctx when the disk is needed.
func (v *Volume) PrepareStandby(ctx context.Context) error {
	disk := v.disk.Connection()
	if disk == nil {
		return ErrOffline
	}
	v.fetcher.fetchAhead(ctx, disk, func() bool { return true })
	return v.back.PrepareStandby(ctx, disk)
}

// Resting reports whether the disk was prepared for standby, by this process or its predecessor, and
// has had no request since.
func (v *Volume) Resting() bool { return v.disk.Resting() }

// EndRest notes that the disk spins although it has had no request, so that a successor does not take it for asleep.
func (v *Volume) EndRest() {
	v.disk.SetResting(false)
	v.fetcher.checkPins.Store(true)
}
