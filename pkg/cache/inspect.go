package cache

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/slots"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/persist"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
)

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
	// Heir is zero unless the cache was made to replace another.
	Heir Heir
}

func headerOf(super *journal.Superblock) Header {
	h := Header{ID: super.ID, Heir: super.Heir, SetSize: super.Geometry.SetSize, Capacity: int64(super.Geometry.Slots) * super.Geometry.SetSize}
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
	// Shrunk is the one of Findings that says that the device is smaller than the cache, if it is.
	Shrunk string
	// Unreadable lists the dirty blocks that the device fails to read, or that fail their checksums. Only Check fills it.
	Unreadable []Unreadable
	// BadCleanBytes counts the clean ones, which the disks have too. Likewise.
	BadCleanBytes int64
}

// Unreadable is dirty data that is lost.
type Unreadable struct {
	Volume string
	Range
}

// Range is bytes of a volume.
type Range = policy.Range

// Inspect verifies a cache's metadata by recovering it in memory. It writes nothing.
func Inspect(ssd Device, options Options) (Report, error) {
	_, report, err := inspect(ssd, options)
	return report, err
}

func inspect(ssd Device, options Options) (*Cache, Report, error) {
	options.Log = nil
	c, found, err := load(ssd, options)
	if err != nil {
		return nil, Report{}, err
	}
	report := Report{Header: c.Header(), Salvaged: found.Salvaged, Findings: found.Notes, Shrunk: found.Shrunk}
	report.Stopped = report.Life.Stopped
	for _, v := range c.Volumes() {
		report.Usage = append(report.Usage, v.Usage())
	}
	return c, report, nil
}

// Check is Inspect, and also reads all cached data. progress may be nil.
func Check(ctx context.Context, ssd Device, options Options, progress func(done, total int64)) (Report, error) {
	c, report, err := inspect(ssd, options)
	if err != nil {
		return report, err
	}
	var done, total int64
	for _, usage := range report.Usage {
		total += max(usage.CachedBytes, usage.DirtyBytes)
	}
	for _, v := range c.Volumes() {
		var lost []slots.Extent
		for p := range v.sets.CachedParts() {
			if ctx.Err() != nil {
				break
			}
			done += v.sets.Examine(p, func(block slots.Piece, dirty bool, _ error) {
				if offset := v.sets.DiskOffset(block); dirty {
					lost = append(lost, slots.Extent{Start: offset, End: offset + block.Length()})
				} else {
					report.BadCleanBytes += block.Length()
				}
			})
			if progress != nil {
				progress(min(done, total), total)
			}
		}
		slices.SortFunc(lost, func(a, b slots.Extent) int { return cmp.Compare(a.Start, b.Start) })
		var joined []slots.Extent
		for _, e := range lost {
			joined = slots.Join(joined, e)
		}
		for _, e := range joined {
			report.Unreadable = append(report.Unreadable, Unreadable{v.Info().Name, Range{Offset: e.Start, Length: e.Length()}})
		}
	}
	return report, ctx.Err()
}

type (
	// Outline is what a cache knows of its disks, without any of their data. While a cache device with nothing dirty is
	// away, a small cache of StandInSize that FormatStandIn has made from it can serve them. It survives JSON.
	Outline = persist.Outline
	// OutlinedVolume is a volume's part of an Outline.
	OutlinedVolume = persist.OutlinedVolume
)

// Outline describes the disks as they are now, so it stays true only after Close.
func (c *Cache) Outline() Outline { return c.keeper.Outline(persist.Findings{}) }

// ReadOutline is Outline for a cache that is not open.
func ReadOutline(ssd Device, options Options) (Outline, error) {
	c, found, err := load(ssd, options)
	if err != nil {
		return Outline{}, err
	}
	return c.keeper.Outline(found), nil
}
