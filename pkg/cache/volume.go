package cache

import (
	"context"
	"errors"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Volume is a disk seen through the cache.
type Volume struct {
	c *Cache

	id         setmap.VolumeID
	size       int64
	sectorSize int64
	setSize    int64
	setShift   int
	entry      atomic.Pointer[journal.Volume] // as in the superblock

	mode         atomic.Int32
	draining     atomic.Int32 // drains under way, during which no write is held back
	retired      atomic.Bool  // the cache device has failed, and is on record as having nothing of ours
	cannotRetire atomic.Bool  // it was tried, and failed
	pins         atomic.Pointer[setmap.Bitmap]

	// gate is held shared by each write to the SSD alone, and exclusively to take the volume at one instant.
	gate     sync.RWMutex
	absorbed backlog    // writes that only a commit makes durable
	bypassed backlog    // writes that only a flush of the disk makes durable
	ahead    backlog    // those and discards: what a read of the disk may show, and a power cut undo
	bypassMu sync.Mutex // keeps handover.Bypassed in step with bypassed

	// landing is held shared while a fetch takes its slot, which Abandon must not miss.
	landing   sync.RWMutex
	abandoned bool

	link
	record
	openSets
	trims
	whole wholeness

	retireLock    turn
	writeBackLock turn
	waitingToFit  atomic.Int32 // writers that wait for write-back
	stuck         atomic.Bool  // write-back failed when last tried

	// The background worker's own.
	cursor     setmap.Set // where write-back goes on
	sweepBegan time.Time
	refetch    []forgottenBlocks

	plan     *policy.Volume
	accesses accessLog
	counters counters

	work   await.Signal
	stop   context.CancelFunc
	worker sync.WaitGroup
}

func (c *Cache) newVolume(entry journal.Volume, state journal.VolumeState) *Volume {
	v := &Volume{
		c:             c,
		id:            entry.ID,
		size:          entry.Size,
		sectorSize:    int64(entry.SectorSize),
		setSize:       c.geometry.SetSize,
		setShift:      bits.TrailingZeros64(uint64(c.geometry.SetSize)),
		retireLock:    newTurn(),
		writeBackLock: newTurn(),
		work:          await.NewSignal(),
	}
	v.entry.Store(&entry)
	v.link.init()
	v.whole.init(v, state.Standing)
	if c.handover.Has(v.id, handover.Bypassed) {
		v.bypassed.written.Add(1)
		v.ahead.written.Add(1)
	}
	v.watch = backing.New(entry.Size, watchedSpans(entry), state.Watched, recordKeeper{v})
	v.restoreAge(state)
	for _, trim := range state.Trims {
		v.addTrim(trim.Start, min(trim.End, v.size))
	}
	c.sets.AddVolume(v.id, int(c.geometry.Sets(v.size)))
	return v
}

// start begins the volume's background work.
func (v *Volume) start() {
	v.c.planMu.Lock()
	v.plan = v.c.planner.AddVolume(v.id, v.size)
	v.c.planMu.Unlock()
	var life context.Context
	life, v.stop = context.WithCancel(v.c.life)
	v.worker.Go(func() { v.keepDisk(life) })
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

// Configure applies the settings. On leaving write-back mode, dirty data goes back in the background.
func (v *Volume) Configure(s Settings) {
	v.mode.Store(int32(s.Mode))
	v.limitAge(s.MaxDirtyAge)
	v.c.planMu.Lock()
	v.plan.Configure(policy.VolumeSettings{MaxDirtyAge: s.MaxDirtyAge, Placement: s.Placement})
	v.c.planMu.Unlock()
	v.work.Raise()
}

// modeNow is the mode that a request is served in.
func (v *Volume) modeNow() Mode {
	mode := Mode(v.mode.Load())
	switch {
	case v.c.degraded.Load():
		return PassThrough
	case mode == WriteBack && (v.draining.Load() > 0 || v.whole.through.Load()):
		return WriteThrough
	}
	return mode
}

func (v *Volume) inRange(offset, length int64) bool {
	return offset >= 0 && length >= 0 && length <= v.size-offset && (offset|length)&(v.sectorSize-1) == 0
}

func (v *Volume) usage() setmap.Usage { return v.c.sets.Usage(v.id) }

// Flush makes durable every write that has returned. It involves the disk only if the disk has taken
// a write that the cache does not hold. Once it has failed, it fails until BeginUse.
func (v *Volume) Flush() error {
	v.counters.flushes.Add(1)
	_ = v.checkDisk(false) // without its disk, the volume fails flushes only if the cache lacks a write
	v.c.checkSSD()
	var err error
	if v.absorbed.behind() {
		err = v.c.commit()
	}
	// The cache device may hold our data and only be unable to say so, or be gone. The disk can still take it.
	if (err != nil || v.c.mayHaveHoles.Load() && v.c.journalFailed()) && !v.flushFailed() {
		err = v.retire(context.Background())
	}
	if err == nil && v.ahead.behind() {
		err = v.flushDisk()
	}
	if err != nil {
		v.failFlushes()
	}
	if v.flushFailed() {
		return errors.Join(ErrFlushFailed, err)
	}
	return nil
}

// TryFlush is a Flush that has nothing to do. It never blocks. If it returns false, call Flush.
func (v *Volume) TryFlush() (done bool) {
	if v.absorbed.behind() || v.ahead.behind() || v.flushFailed() || !v.surelyPresent() {
		return false
	}
	v.counters.flushes.Add(1)
	return true
}

// PrepareFlush does the cache device's part of the next flush, unless that could take long. It never
// involves the disk, and leaves any failure for Flush to report.
func (v *Volume) PrepareFlush() {
	if v.absorbed.behind() {
		v.c.commitIfBrief()
	}
}

// flushDisk does not let discards alone, which are hints, restart the idle clock or fail a flush.
func (v *Volume) flushDisk() error {
	if v.bypassed.behind() {
		return v.withDisk(reasonFlush, 0, 0, (*diskUse).flush)
	}
	if disk := v.borrowDisk(); disk != nil {
		defer disk.release()
		_ = disk.flush()
	}
	return nil
}

func (v *Volume) flushFailed() bool { return v.c.handover.Has(v.id, handover.FlushFailed) }
func (v *Volume) failFlushes()      { v.c.handover.Set(v.id, handover.FlushFailed, true) }

// BeginUse says that nobody is left who used the volume before. Flushes succeed again, and the
// next user's first requests show where its superblock is.
func (v *Volume) BeginUse() {
	if v.flushFailed() {
		v.c.handover.Set(v.id, handover.FlushFailed, false)
		v.stateVersion.written.Add(1)
	}
	v.watch.BeginUse()
}
