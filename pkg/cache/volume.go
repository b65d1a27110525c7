package cache

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/feed"
	"github.com/ssdcached/ssdcached/internal/engine/persist"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/internal/engine/writeback"
)

// Volume is a disk seen through the cache.
type Volume struct {
	c      *Cache
	sets   *slots.Volume
	disk   *backing.Disk
	record *persist.Volume
	back   *writeback.Writer
	plan   *feed.Volume

	mode     atomic.Int32
	scrubs   atomic.Int32 // under way
	counters counters
	fetcher  fetcher

	life   context.Context // ends when the cache is closed, or the volume removed
	stop   context.CancelFunc
	worker sync.WaitGroup
}

func (c *Cache) newVolume(record *persist.Volume, back *writeback.Writer) *Volume {
	v := &Volume{c: c, sets: record.Sets, disk: record.Disk, record: record, back: back}
	v.fetcher.v = v
	return v
}

// start begins the volume's background work.
func (v *Volume) start() {
	v.disk.Life, v.plan = v.c.life, v.c.planner.AddVolume(v.sets.ID, v.sets.Size())
	v.life, v.stop = context.WithCancel(v.c.life)
	v.worker.Go(func() { tend(v) })
	v.c.workers.Go(v.worker.Wait)
}

// Settings are what may change about a volume while it is served.
type Settings struct {
	Mode Mode
	// MaxDirtyAge is how long data may live on the SSD alone. Zero is no limit.
	MaxDirtyAge time.Duration
	// Placement is "lru" (or empty), "count" or "model".
	Placement string
}

// Configure applies all of the settings, or none. On leaving write-back mode, dirty data goes back in the background.
func (v *Volume) Configure(s Settings) error {
	if !s.Mode.valid() || s.MaxDirtyAge < 0 || !slices.Contains([]string{"", "lru", "count", "model"}, s.Placement) {
		return fmt.Errorf("the settings %+v are not valid", s)
	}
	v.plan.Tell(func(plan *policy.Volume, _ time.Time) { // its lock also keeps two calls from mixing
		v.mode.Store(int32(s.Mode))
		v.back.SetHolding(s.Mode == WriteBack)
		v.record.LimitAge(s.MaxDirtyAge)
		plan.Configure(policy.VolumeSettings{MaxDirtyAge: s.MaxDirtyAge, Placement: s.Placement})
	})
	v.fetcher.checkPins.Store(true)
	v.Nudge()
	return nil
}

// Nudge tells the volume that its disk has come up, so that work which waits for that starts at once.
func (v *Volume) Nudge() { v.back.Work.Raise() }

// BeginUse says that nobody is left who used the volume before. Flushes succeed again, and the
// next user's first requests show where its superblock is.
func (v *Volume) BeginUse() {
	v.record.ForgiveFailedFlush()
	v.disk.Watch.BeginUse()
}
