// Package health looks after the disk of a volume that the daemon serves: it applies the disk's
// model, scans the surface beside ordinary traffic, and holds on to cached copies of bad blocks.
package health

import (
	"cmp"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Disk is a volume's disk while it is connected.
type Disk struct {
	io.ReaderAt // not through the Watcher, which the scan feeds itself
	SectorSize  int
	Power       cache.Power
}

// Stats is a disk's health. The sectors are of 512 bytes, as of the last scan.
type Stats struct {
	diskmodel.ReadCounts
	UnreadableSectors, SlowSectors int64
}

// Monitor lasts as long as its volume. It is safe for concurrent use.
type Monitor struct {
	watcher *diskmodel.Watcher
	volume  *cache.Volume
	store   diskmodel.Store
	log     *slog.Logger

	model    atomic.Pointer[diskmodel.Model]
	findings atomic.Pointer[[]scan.Finding]
	scanning sync.Mutex
}

// New returns a volume's monitor, with what the store knows of its disk. It does not touch the disk.
// The watcher must be told of every request that the cache sends to the disk.
func New(volume *cache.Volume, watcher *diskmodel.Watcher, store diskmodel.Store, log *slog.Logger) *Monitor {
	info := volume.Info()
	m := &Monitor{watcher: watcher, volume: volume, store: store, log: log.With("volume", info.Name)}
	m.findings.Store(new([]scan.Finding))
	m.LoadModel()
	if last, err := scan.Load(store, m.key()); err != nil {
		m.log.Warn("the disk's last scan could not be loaded", "error", err)
	} else if last != nil && last.Size <= info.Size {
		m.remember(last)
	}
	return m
}

func (m *Monitor) key() string {
	info := m.volume.Info()
	return diskmodel.DiskKey(info.Identity, info.Path)
}

// LoadModel takes up the model that a calibration has stored.
func (m *Monitor) LoadModel() {
	model, err := diskmodel.Load(m.store, m.key())
	if err != nil {
		m.log.Warn("the disk's model could not be loaded", "error", err)
	} else if model != nil {
		model = model.Resized(m.volume.Info().Size)
		m.model.Store(model)
		m.watcher.SetModel(model)
	}
}

// Grown follows the volume to its new size.
func (m *Monitor) Grown() {
	m.watcher.Resize(m.volume.Info().Size)
	m.LoadModel()
}

// DrainTime estimates how long writing back all dirty data takes, once the disk is up.
// It is 0 for a disk without a model.
func (m *Monitor) DrainTime() time.Duration {
	model, usage := m.model.Load(), m.volume.Usage()
	if model == nil {
		return 0
	}
	return model.DrainTime(usage.DirtyBytes, int64(usage.DirtySets))
}

// EstimateDrain is DrainTime, but takes a disk without a model for a typical one.
func (m *Monitor) EstimateDrain() time.Duration {
	usage := m.volume.Usage()
	return cmp.Or(m.DrainTime(), diskmodel.Reference(m.volume.Info().Size).DrainTime(usage.DirtyBytes, int64(usage.DirtySets)))
}

// Stats touches no device.
func (m *Monitor) Stats() Stats {
	findings := *m.findings.Load()
	return Stats{m.watcher.Counts(), scan.Bytes(findings, scan.Unreadable) / 512, scan.Bytes(findings, scan.Slow) / 512}
}

// KeepCopies pins what the cache holds of the known bad places. Call it after each Volume.SetPins,
// which lets go of them.
func (m *Monitor) KeepCopies() {
	for _, finding := range *m.findings.Load() {
		m.keep(finding.Extent)
	}
}

func (m *Monitor) remember(state *scan.State) {
	findings := state.Known()
	m.findings.Store(&findings)
	m.KeepCopies()
}

// keep pins the cached blocks of an extent, and returns the parts of it that they cover.
func (m *Monitor) keep(extent scan.Extent) (kept []scan.Extent) {
	for offset := extent.Offset; offset < extent.End(); {
		end := min((offset/setmap.BlockSize+1)*setmap.BlockSize, extent.End())
		if m.volume.Rescue(cache.Range{Offset: offset, Length: end - offset}) {
			if len(kept) == 0 || kept[len(kept)-1].End() != offset {
				kept = append(kept, scan.Extent{Offset: offset})
			}
			kept[len(kept)-1].Length += end - offset
		}
		offset = end
	}
	return kept
}
