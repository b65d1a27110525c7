package cache

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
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
	if ssd == nil {
		return errors.New("the cache device is nil")
	}
	if layout.Size == 0 {
		layout.Size = ssd.Size()
	}
	if layout.SetSize == 0 {
		layout.SetSize = defaultSetSize
	}
	if layout.Size > ssd.Size() {
		return fmt.Errorf("the cache size, %v, is larger than the device's %v", units.Size(layout.Size), units.Size(ssd.Size()))
	}
	if sector := ssd.SectorSize(); sector > slots.BlockSize {
		return fmt.Errorf("the cache device has sectors of %d bytes, and at most %d are supported", sector, slots.BlockSize)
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
