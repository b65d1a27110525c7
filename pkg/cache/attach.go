package cache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Label is what the caller keeps in the superblock about a volume.
type Label struct {
	// Name is unique within the cache.
	Name string
	// Path is where the disk was last found.
	Path string
	// Identity is what the disk is, wherever it is found. It is empty for a disk that has none.
	Identity string
	// Notes are the caller's own, and small.
	Notes map[string]string
}

// VolumeInfo describes an attached volume.
type VolumeInfo struct {
	Label
	// ID is never given to another volume of the same cache.
	ID         int
	Size       int64
	SectorSize int
}

func infoOf(e journal.Volume) VolumeInfo {
	return VolumeInfo{Label{e.Name, e.Path, e.Identity, maps.Clone(e.Notes)}, int(e.ID), e.Size, e.SectorSize}
}

// Info describes the volume.
func (v *Volume) Info() VolumeInfo { return infoOf(*v.entry.Load()) }

// Disk is a disk to connect to its volume.
type Disk struct {
	Device
	// Power may be nil.
	Power Power
	// Identity must be the one in the volume's label.
	Identity string
	// IfChanged says what to do if the disk was changed while the cache held dirty data for it.
	IfChanged Conflict
	// InUse, if not nil, is asked when the disk has changed. A user, such as a mounted filesystem, would write
	// what it remembers over the change, so Connect fails with ErrStaleUser unless IfChanged is KeepCache.
	InUse func() bool
}

// Conflict is a choice between a changed disk and dirty data.
type Conflict int

const (
	// Refuse fails with ErrDiskChanged.
	Refuse Conflict = iota
	// KeepCache lays the dirty data over the disk as it is now.
	KeepCache
	// KeepDisk drops the dirty data.
	KeepDisk
)

// Attach adds a volume, offline until Connect. It reads the disk and never writes to it. landmarks
// are further offsets, such as the starts of partitions, to watch for changes behind our back.
func (c *Cache) Attach(label Label, disk Device, landmarks []int64) (*Volume, error) {
	c.adminMu.take()
	defer c.adminMu.give()
	entry := journal.Volume{
		Name: label.Name, Path: label.Path, Identity: label.Identity, Notes: maps.Clone(label.Notes),
		Size: disk.Size(), SectorSize: disk.SectorSize(), Landmarks: slices.Clone(landmarks[:min(len(landmarks), mostLandmarks)]),
	}
	if err := errors.Join(entry.Fits(c.geometry), c.checkLabel(label, nil)); err != nil {
		return nil, err
	}
	c.commitLock.take()
	entry.ID = c.journal.Super.LastVolume + 1
	c.commitLock.give()
	if len(c.Volumes()) == journal.MaxVolumes || entry.ID == math.MaxUint16 {
		return nil, fmt.Errorf("a cache serves at most %d volumes", journal.MaxVolumes)
	}
	v := c.newVolume(entry)
	if err := v.seal(&diskUse{v, &connection{Device: disk}}); err != nil {
		return nil, err
	}
	v.start()
	if err := c.writeVolumes(append(slices.Clone(c.Volumes()), v)); err != nil {
		v.end()
		return nil, err
	}
	return v, nil
}

func (c *Cache) checkLabel(label Label, self *Volume) error {
	const mostBytes = 4096
	size := len(label.Name) + len(label.Path) + len(label.Identity)
	for key, value := range label.Notes {
		size += len(key) + len(value)
	}
	if size > mostBytes {
		return fmt.Errorf("a volume's name, path and notes may take at most %d bytes", mostBytes)
	}
	for _, v := range c.Volumes() {
		switch other := v.Info(); {
		case v == self:
		case other.Name == label.Name:
			return fmt.Errorf("the cache already has a volume named %q", label.Name)
		case other.Identity == label.Identity && label.Identity != "":
			return fmt.Errorf("this disk is already attached, as volume %q", other.Name)
		}
	}
	return nil
}

// writeVolumes makes a new list of volumes durable, in one step with a snapshot that agrees with it.
func (c *Cache) writeVolumes(volumes []*Volume) error {
	c.commitLock.take()
	defer c.commitLock.give()
	super, before := &c.journal.Super, c.volumes.Swap(&volumes)
	super.Volumes = nil
	for _, v := range volumes {
		super.Volumes, super.LastVolume = append(super.Volumes, *v.entry.Load()), max(super.LastVolume, v.id)
	}
	err := c.commitLocked(snapshot)
	if err != nil {
		c.volumes.Store(before)
	}
	return err
}

// Relabel changes what the superblock says about the volume.
func (v *Volume) Relabel(label Label) error {
	c := v.c
	c.adminMu.take()
	defer c.adminMu.give()
	if err := c.checkLabel(label, v); err != nil {
		return err
	}
	entry := *v.entry.Load()
	entry.Name, entry.Path, entry.Identity, entry.Notes = label.Name, label.Path, label.Identity, maps.Clone(label.Notes)
	v.entry.Store(&entry)
	return c.writeVolumes(c.Volumes())
}

// Connect gives an offline volume its disk, having checked that it is the right one and is as we left
// it. If it has changed and nothing is dirty, the volume starts cold. A resting disk is not woken if
// its change stamp vouches for it.
func (v *Volume) Connect(disk Disk) error {
	switch identity := v.Info().Identity; {
	case v.connection.Load() != nil:
		return errors.New("the volume already has its disk")
	case disk.Identity != identity:
		return fmt.Errorf("%w: it is %q, and the volume's is %q", ErrWrongDisk, disk.Identity, identity)
	case disk.Size() != v.size || int64(disk.SectorSize()) != v.sectorSize:
		return fmt.Errorf("%w: it has %d bytes in sectors of %d, and the volume has %d in sectors of %d",
			ErrWrongDisk, disk.Size(), disk.SectorSize(), v.size, v.sectorSize)
	}
	conn := &connection{Device: disk.Device, power: disk.Power}
	if conn.power == nil {
		conn.power = alwaysOn{}
	}
	v.failing.Store(false)
	if tells, changed := v.compareStamp(conn); tells && !changed && v.Resting() {
		v.watchMu.Lock()
		v.sealed = true
		v.watchMu.Unlock()
	} else if err := v.verify(&diskUse{v, conn}, changed, disk); err != nil {
		return err
	}
	v.stuck.Store(false)
	v.connection.Store(conn)
	v.work.Raise()
	return nil
}

func (v *Volume) verify(disk *diskUse, changed bool, offered Disk) (err error) {
	disk.power.Need(reasonVerify, 0, 0)
	defer disk.power.Release(true)
	if !changed && !v.retired.Load() {
		if changed, err = v.compareAreas(disk); err != nil {
			return err
		}
	}
	if changed && !v.retired.Load() {
		if err := v.resolve(offered); err != nil {
			return err
		}
	}
	// A predecessor may have left writes in the disk's volatile cache, and the seal flushes them.
	v.watchMu.Lock()
	v.sealed = false
	v.watchMu.Unlock()
	if err := v.seal(disk); err != nil || v.c.journalFailed() {
		return err
	}
	return v.c.commit()
}

func (v *Volume) resolve(offered Disk) error {
	c, usage, choice := v.c, v.Usage(), offered.IfChanged
	if usage.DirtyBytes > 0 && choice == Refuse {
		return fmt.Errorf("%w: %v, written since %s", ErrDiskChanged, units.Size(usage.DirtyBytes), usage.DirtySince.Format(time.DateTime))
	}
	if choice != KeepCache && offered.InUse != nil && offered.InUse() {
		return ErrStaleUser
	}
	c.log.Warn("the disk was changed behind our back, so what was cached from it is forgotten", "volume", v.Info().Name)
	if choice == KeepDisk {
		if err := v.empty(context.Background()); err != nil {
			return err
		}
	}
	v.eachSlot(func(slot setmap.Slot, _ setmap.Set) {
		if s, key := c.lockOwner(slot); s != nil {
			if key.Volume == v.id && !c.slots[slot].has(leaving) {
				v.markOpen(key.Set, slot)
				c.forgetClean(slot, c.wholeSet())
			}
			s.mu.Unlock()
		}
	})
	v.unseal()
	return c.commit()
}

// Disconnect takes the volume offline, as when its disk has vanished. Hits are still served, writes
// are held while there is room, and requests that need the disk fail.
func (v *Volume) Disconnect() {
	if v.connection.Swap(nil) != nil {
		v.upset()
		v.c.room.fire()
	}
}

// Detach drains a volume and removes it from the cache. Nothing may use the volume any more.
// progress is as for Drain.
func (v *Volume) Detach(ctx context.Context, progress func(left int64)) error {
	v.draining.Add(1) // so that no late write is held, and then dropped
	defer v.draining.Add(-1)
	if err := v.Drain(ctx, progress); err != nil {
		return err
	}
	return v.Abandon()
}

// Abandon removes a volume from the cache, and loses its dirty data. Nothing may use the volume any more,
// but for a Warm under way, which fails.
func (v *Volume) Abandon() error {
	c := v.c
	c.adminMu.take()
	defer c.adminMu.give()
	v.connection.Store(nil)
	v.stop()
	v.worker.Wait()
	v.landing.Lock()
	v.abandoned = true
	v.landing.Unlock()
	if err := v.empty(c.life); err != nil {
		return err
	}
	if err := c.writeVolumes(slices.DeleteFunc(slices.Clone(c.Volumes()), func(other *Volume) bool { return other == v })); err != nil {
		return err
	}
	v.end()
	return nil
}

// empty drops all of the volume's sets.
func (v *Volume) empty(ctx context.Context) error {
	for {
		if err := v.evictAll(true); err != nil || v.usage().Sets == 0 {
			return err
		}
		if v.c.journalFailed() { // so no slot will come free
			return errJournal
		}
		if err := await.Pause(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
}

func (v *Volume) end() {
	v.stop()
	v.c.planMu.Lock()
	defer v.c.planMu.Unlock()
	v.plan.Remove()
	v.c.sets.RemoveVolume(v.id)
}
