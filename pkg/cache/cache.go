package cache

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/hugepage"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// HandoverSize is the length of Options.Handover.
const HandoverSize = handover.Size

// Options are what Open, Inspect, Check and Format need beside the cache device.
type Options struct {
	// Store keeps the cache warm across restarts. It may be nil.
	Store Store
	// Handover is memory that outlives the process and is zero after a boot, such as a shared
	// mapping of a file in /run. It is page-aligned. With nil, the process's death is a power cut.
	// If it lacks writes that the last process acknowledged, as after a boot, flushes fail until BeginUse.
	Handover []byte
	// Log must never block. It may be nil.
	Log *slog.Logger
	// Salvage accepts a damaged journal, and keeps the dirty data whose place is beyond doubt.
	Salvage bool
	// Rewound says that the device is an earlier copy of the cache that the Store and Handover know.
	Rewound bool
	// ServedElsewhere has the volumes that a stand-in has served, from its outline. Open drops all that it
	// holds and knows of each, unless it holds dirty data. It is for Open alone.
	ServedElsewhere []OutlinedVolume
}

// Cache is an open cache device. All its methods, and its volumes', are safe for concurrent use.
//
// Locks nest in this order: adminMu, Volume.retireLock, a group's round, Volume.writeBackLock, Volume.gate, standings.telling,
// the turn of a volume's watch, commitLock, the set map's own, a stripe.
type Cache struct {
	device    Device // as it was given
	ssd       Device // counts its traffic
	ssdSector int64
	id        string
	geometry  journal.Geometry
	store     Store
	log       *slog.Logger

	sets     *setmap.Map
	slots    []slotControl
	stripes  [stripeCount]stripe
	partials partialBudget
	handover *handover.Log

	opened   identity.Mark
	salvaged bool
	stopped  atomic.Bool // the superblock says so

	adminMu turn
	volumes atomic.Pointer[[]*Volume] // in order of id, replaced whole

	committer
	checkpointer
	faults
	standings standings
	eraser

	planMu  sync.Mutex // guards the planner and every volume's plan
	planner *policy.Planner

	room      broadcast // a slot may have become free or clean
	evictions atomic.Int64
	atOnce    atomic.Int64 // as given to LimitInstants
	ssdBytes  traffic

	attentive atomic.Bool // housekeeping runs often, so a request need not call for it
	attention await.Signal
	life      context.Context
	stop      context.CancelFunc
	workers   sync.WaitGroup
}

// Open recovers a cache and starts its background work. Its volumes are offline until Connect.
func Open(ssd Device, options Options) (_ *Cache, err error) {
	if len(options.ServedElsewhere) > 0 {
		if options.ServedElsewhere, err = cleanOnes(ssd, options); err != nil {
			return nil, err
		}
	}
	c, report, err := load(ssd, options)
	if err != nil {
		return nil, err
	}
	for _, finding := range report.Findings {
		c.log.Warn(finding)
	}
	c.forgetStandby(options.ServedElsewhere)
	if err := c.beginSession(report); err != nil {
		return nil, err
	}
	c.salvaged = report.Salvaged
	c.planner = policy.New(c.sets, policy.Settings{}, time.Now())
	c.life, c.stop = context.WithCancel(context.Background())
	for _, v := range c.Volumes() {
		v.wholeIfClean()
		v.start()
	}
	c.workers.Go(c.keepHouse)
	c.workers.Go(c.keepCheckpoint)
	return c, nil
}

func newCache(ssd Device, super *journal.Superblock, states map[setmap.VolumeID]journal.VolumeState, options Options) *Cache {
	c := &Cache{
		device:    ssd,
		ssdSector: int64(ssd.SectorSize()),
		id:        super.ID,
		geometry:  super.Geometry,
		store:     options.Store,
		log:       cmp.Or(options.Log, slog.New(slog.DiscardHandler)),
		sets:      setmap.New(super.Geometry.Slots, super.Geometry.BlocksPerSet()),
		slots:     hugepage.Make[slotControl](super.Geometry.Slots),
		handover:  handover.New(options.Handover),
		adminMu:   newTurn(),
		attention: await.NewSignal(),
	}
	c.ssd = counted(ssd, &c.ssdBytes)
	c.partials.limit = super.Geometry.PartialLimit
	c.commitLock, c.saveLock, c.eraseLock, c.standings.telling = newTurn(), newTurn(), newTurn(), newTurn()
	volumes := make([]*Volume, len(super.Volumes))
	for i, entry := range super.Volumes {
		volumes[i] = c.newVolume(entry, states[entry.ID])
	}
	c.volumes.Store(&volumes)
	c.restoreGroups()
	c.unerased.Store(new(super.Unerased))
	return c
}

// Volumes returns the attached volumes, oldest first. The caller must not change the slice.
func (c *Cache) Volumes() []*Volume { return *c.volumes.Load() }

func (c *Cache) volume(id setmap.VolumeID) *Volume {
	for _, v := range c.Volumes() {
		if v.id == id {
			return v
		}
	}
	return nil
}

// Header returns what the superblock says now.
func (c *Cache) Header() Header {
	c.commitLock.take()
	defer c.commitLock.give()
	return headerOf(&c.journal.Super)
}

// Salvaged reports whether Open gave up writes, as Options.Salvage let it.
func (c *Cache) Salvaged() bool { return c.salvaged }

// Mark says where the cache stands in its history, for a record that is kept elsewhere.
func (c *Cache) Mark() identity.Mark {
	mark := c.opened
	mark.Stopped = c.stopped.Load()
	return mark
}

// SetFillBudget limits the bytes a day that are copied from disks to the SSD, beyond filling the
// empty cache once. Zero means one cache size, and a negative number no limit.
func (c *Cache) SetFillBudget(bytes int64) {
	c.planMu.Lock()
	defer c.planMu.Unlock()
	c.planner.Configure(policy.Settings{FillBudget: bytes})
}

// Close makes everything durable and saves the checkpoint. It writes nothing back, and leaves a
// sleeping disk alone. No request may be running, and the devices are the caller's to close.
func (c *Cache) Close() error {
	c.halt()
	var failures []error
	for _, v := range c.Volumes() {
		if err := v.comeToRest(); err != nil {
			c.log.Warn("the disk could not be flushed", "volume", v.Info().Name, "error", err)
			if v.bypassed.behind() {
				failures = append(failures, err)
			}
		}
	}
	c.checkSSD()
	if c.journalFailed() || c.commit() != nil {
		for _, v := range c.Volumes() {
			failures = append(failures, v.retire(context.Background()))
		}
		return errors.Join(failures...)
	}
	c.checkpoint(true)
	c.commitLock.take()
	defer c.commitLock.give()
	err := c.commitLocked(finalSnapshot)
	c.stopped.Store(err == nil)
	return errors.Join(append(failures, err)...)
}

func (c *Cache) halt() {
	c.stop()
	c.workers.Wait()
}
