package cache

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/feed"
	"github.com/ssdcached/ssdcached/internal/engine/handover"
	"github.com/ssdcached/ssdcached/internal/engine/persist"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/internal/engine/writeback"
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
type Cache struct {
	keeper  *persist.Keeper
	table   *slots.Table
	writers *writeback.Writers
	planner *feed.Planner

	salvaged bool
	admin    await.Lock                // held to change the volumes, their labels or their pins
	volumes  atomic.Pointer[[]*Volume] // in order of id, replaced whole

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// load recovers a cache in memory. It writes to no device, and starts nothing.
func load(ssd Device, options Options) (*Cache, persist.Findings, error) {
	if ssd == nil {
		return nil, persist.Findings{}, errors.New("the cache device is nil")
	}
	keeper, found, err := persist.Recover(ssd, persist.Options(options))
	if err != nil {
		return nil, found, err
	}
	writers, each := writeback.New(keeper)
	c := &Cache{keeper: keeper, table: keeper.Table, writers: writers, salvaged: found.Salvaged, admin: await.NewLock()}
	var volumes []*Volume
	for i, record := range keeper.Volumes() {
		volumes = append(volumes, c.newVolume(record, each[i]))
	}
	c.volumes.Store(&volumes)
	return c, found, nil
}

func beginSession(ssd Device, options Options) (*Cache, error) {
	c, found, err := load(ssd, options)
	if err != nil {
		return nil, err
	}
	for _, note := range found.Notes {
		options.Log.Warn(note)
	}
	return c, c.keeper.BeginSession(found)
}

// migrate returns the cache as it is afterwards.
func (c *Cache) migrate(ssd Device, options Options) (*Cache, error) {
	if err := c.keeper.Migrate(); errors.Is(err, persist.ErrPutOff) {
		options.Log.Warn("cached data is not checked. None is lost; the next start tries again", "error", err)
	} else if err != nil {
		return nil, err
	} else {
		options.Log.Info("the cache now has format 2, with checksums")
	}
	migrated, err := beginSession(ssd, Options{Store: options.Store, Handover: options.Handover, Log: options.Log})
	if err == nil {
		migrated.salvaged = c.salvaged
	}
	return migrated, err
}

// Open recovers a cache, migrates one of an earlier format, and starts its background work. Its volumes are offline until Connect.
func Open(ssd Device, options Options) (*Cache, error) {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	c, err := beginSession(ssd, options)
	if err == nil && c.keeper.NeedsMigration() {
		c, err = c.migrate(ssd, options)
	}
	if err != nil {
		return nil, err
	}
	c.table.SSD.OnFailing = func() {
		for _, v := range c.Volumes() {
			v.Nudge()
		}
		c.table.Room.Fire()
	}
	c.planner = feed.New(c.table.Map, &c.table.Bell)
	c.life, c.stop = context.WithCancel(context.Background())
	for _, v := range c.Volumes() {
		v.back.WholeIfClean()
		v.start()
	}
	c.workers.Go(c.keepHouse)
	c.workers.Go(c.patrol)
	c.workers.Go(func() { c.keeper.Checkpoint.Run(c.life) })
	return c, nil
}

// Volumes returns the attached volumes, oldest first. The caller must not change the slice.
func (c *Cache) Volumes() []*Volume { return *c.volumes.Load() }

func (c *Cache) setVolumes(volumes []*Volume) {
	c.writers.Set(writersOf(volumes))
	c.volumes.Store(&volumes)
}

func writersOf(volumes []*Volume) (writers []*writeback.Writer) {
	for _, v := range volumes {
		writers = append(writers, v.back)
	}
	return writers
}

// Header returns what the superblock says now.
func (c *Cache) Header() Header { return headerOf(new(c.keeper.Superblock())) }

// Salvaged reports whether Open gave up writes, as Options.Salvage let it.
func (c *Cache) Salvaged() bool { return c.salvaged }

// Mark says where the cache stands in its history, for a record that is kept elsewhere.
func (c *Cache) Mark() identity.Mark { return c.keeper.Mark() }

// SetFillBudget limits the bytes a day that are copied from disks to the SSD, beyond filling the
// empty cache once. Zero means one cache size, and a negative number no limit.
func (c *Cache) SetFillBudget(bytes int64) { c.planner.Configure(policy.Settings{FillBudget: bytes}) }

// Wear is how much of the fill budget has been used. It can be stored as JSON.
type Wear = policy.Wear

// Wear returns the state of the fill budget, and the bytes that it still allows today: negative for no limit.
func (c *Cache) Wear() (wear Wear, left int64) { return c.planner.Wear() }

// ResumeWear goes on from what Wear returned before the cache was last closed. Without it, each Open
// begins a new day's budget, and may fill the free space once more. The zero value changes nothing.
func (c *Cache) ResumeWear(wear Wear) { c.planner.ResumeWear(wear) }

// Close makes everything durable and saves the checkpoint. It writes nothing back, and leaves a
// sleeping disk alone. No request may be running, and the devices are the caller's to close.
func (c *Cache) Close() error {
	c.halt()
	var failures []error
	for _, v := range c.Volumes() {
		var err error
		if v.disk.Online() && v.disk.NeedsSeal() {
			err = v.disk.Need(backing.ForFlush, 0, 0, (*backing.Use).SealIfNeeded)
		} else if v.disk.Watch.Unmeasured() {
			v.disk.SealIfUp()
		}
		if v.sets.CloseQuietSets(v.sets.BeginQuiet()); err != nil {
			v.record.Log.Warn("the disk could not be flushed", "error", err)
		}
		if v.disk.Unflushed() {
			failures = append(failures, err)
		}
	}
	if c.writers.CheckSSD(); c.keeper.Commit() == nil {
		return errors.Join(append(failures, c.keeper.EndSession())...)
	}
	for _, v := range c.Volumes() {
		failures = append(failures, v.back.Retire(context.Background()))
	}
	return errors.Join(failures...)
}

func (c *Cache) halt() {
	c.stop()
	c.workers.Wait()
}
