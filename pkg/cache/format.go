package cache

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const defaultSetSize = 1 << 20

// Layout is the shape of a new cache.
type Layout struct {
	// Size is how much of the device to use, metadata included. Zero means all of it.
	Size int64
	// SetSize is the unit of mapping and eviction: a power of two from 4 KiB to 8 MiB. Zero means 1 MiB.
	SetSize int64
	// Trim, if not nil, is called once nothing can refuse and the old cache is gone, to clear the first Size bytes.
	Trim func()
}

// Format makes an empty cache with no volumes. If the device holds a cache with dirty data, or one
// too damaged to tell, it refuses with ErrDirty or ErrDamaged. options are those of that cache.
func Format(ssd Device, layout Layout, options Options) error {
	if layout.Size == 0 {
		layout.Size = ssd.Size()
	}
	if layout.SetSize == 0 {
		layout.SetSize = defaultSetSize
	}
	if layout.Size > ssd.Size() {
		return fmt.Errorf("the cache size, %v, is larger than the device's %v", units.Size(layout.Size), units.Size(ssd.Size()))
	}
	if sector := ssd.SectorSize(); sector > blockSize {
		return fmt.Errorf("the cache device has sectors of %d bytes, and at most %d are supported", sector, blockSize)
	}
	geometry, err := journal.Plan(layout.Size, layout.SetSize)
	if err != nil {
		return err
	}
	if err := refuseIfDirty(ssd, options); err != nil {
		return err
	}
	if err := journal.Erase(ssd); err != nil {
		return err
	}
	if layout.Trim != nil {
		layout.Trim()
	}
	var id [16]byte
	rand.Read(id[:])
	var empty journal.Batch
	empty.Add(journal.AppendWatermark(nil, 0))
	super := &journal.Superblock{ID: hex.EncodeToString(id[:]), Geometry: geometry, Half: 1, Session: 2}
	return journal.NewWriter(ssd, super, journal.Position{}).Restart(&empty, true)
}

func refuseIfDirty(ssd Device, options Options) error {
	// With no superblock, nothing on the device can be found again.
	if _, _, err := journal.ReadSuperblock(ssd); errors.Is(err, ErrNoCache) || errors.Is(err, ErrDamaged) {
		return nil
	}
	options.Salvage = false
	old, err := Inspect(ssd, options)
	if err != nil {
		return err
	}
	for i, usage := range old.Usage {
		if usage.DirtyBytes > 0 {
			return fmt.Errorf("%w: %v of volume %q", ErrDirty, units.Size(usage.DirtyBytes), old.Volumes[i].Name)
		}
	}
	return nil
}

// Header is what the superblock says.
type Header struct {
	ID      string
	SetSize int64
	// Capacity is the bytes of data that the cache holds.
	Capacity int64
	Volumes  []VolumeInfo
	// FirstName is that of the oldest volume. It stays when that is detached.
	FirstName string
	// Life tells this copy of the cache from earlier and later ones.
	Life identity.Life
	// Unerased names the volumes whose old data waits for Erase.
	Unerased []string
}

func headerOf(super *journal.Superblock) Header {
	h := Header{ID: super.ID, SetSize: super.Geometry.SetSize, Capacity: int64(super.Geometry.Slots) * super.Geometry.SetSize}
	h.FirstName, h.Life, h.Unerased = super.FirstName, super.Life(), slices.Clone(super.Unerased)
	for _, entry := range super.Volumes {
		h.Volumes = append(h.Volumes, infoOf(entry))
	}
	return h
}

// Identify reads the superblock alone. It is safe on a cache that another process has open.
func Identify(ssd Device) (Header, error) {
	super, _, err := journal.ReadSuperblock(ssd)
	if err != nil {
		return Header{}, err
	}
	return headerOf(super), nil
}

// Usage is what a volume has in the cache.
type Usage struct {
	CachedBytes, DirtyBytes int64
	Sets, DirtySets         int
	// DirtySince is when the disk last had everything. It is zero if nothing is dirty.
	DirtySince time.Time
	Standing
}

// Report describes a cache that is not open.
type Report struct {
	Header
	// Usage goes with Volumes, entry by entry.
	Usage []Usage
	// Stopped says that the cache was closed in good order.
	Stopped bool
	// Salvaged says that the journal is damaged, and that Usage counts what can be saved.
	Salvaged bool
	// Findings are faults that recovery gets past.
	Findings []string
	// Unreadable lists the dirty blocks that the device fails to read. Only Check fills it.
	Unreadable []Unreadable

	lacking    []*Volume // those that may lack writes which were acknowledged
	handedOver bool      // the handover log continues the journal
}

// Unreadable is dirty data that is lost.
type Unreadable struct {
	Volume string
	Range
}

// Range is bytes of a volume.
type Range struct{ Offset, Length int64 }

// Inspect verifies a cache's metadata by recovering it in memory. It writes nothing.
func Inspect(ssd Device, options Options) (Report, error) {
	_, report, err := load(ssd, options)
	return report, err
}

// Check is Inspect, and also reads all dirty data. progress may be nil.
func Check(ctx context.Context, ssd Device, options Options, progress func(done, total int64)) (Report, error) {
	options.Log = nil
	c, report, err := load(ssd, options)
	if err != nil {
		return report, err
	}
	var done, total int64
	for _, usage := range report.Usage {
		total += usage.DirtyBytes
	}
	chunk := borrowChunk()
	defer chunks.Put(chunk)
	for _, v := range c.Volumes() {
		for from, more := setmap.Set(0), true; more && ctx.Err() == nil; {
			var b *batch
			b, from, more = v.collect(from, func(b *batch) bool { return b.bytes >= batchBytes })
			for _, r := range b.runs {
				at := int64(0)
				for _, readable := range append(b.load(r, chunk[:]), extent{r.length, r.length}) {
					if readable.start > at {
						report.Unreadable = append(report.Unreadable, Unreadable{v.Info().Name, Range{r.offset + at, readable.start - at}})
					}
					at = readable.end
				}
			}
			b.finish(false)
			if done += b.bytes; progress != nil {
				progress(done, total)
			}
		}
	}
	return report, ctx.Err()
}
