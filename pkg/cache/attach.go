package cache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
)

// Label is what the caller keeps in the superblock about a volume.
type Label struct {
	// Name is unique within the cache.
	Name string
	// Path is where the disk was last found.
	Path string
	// Identity is the disk's hardware name, if it has one.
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
	Landmarks  []int64
}

func infoOf(e journal.Volume) VolumeInfo {
	return VolumeInfo{Label{e.Name, e.Path, e.Identity, maps.Clone(e.Notes)}, int(e.ID), e.Size, e.SectorSize, slices.Clone(e.Landmarks)}
}

// Info describes the volume.
func (v *Volume) Info() VolumeInfo { return infoOf(v.record.Entry()) }

// Attach adds a volume, offline until Connect. It reads the disk and never writes to it. landmarks
// are further offsets, such as the starts of partitions, to watch for changes behind our back.
func (c *Cache) Attach(label Label, disk Device, landmarks []int64) (*Volume, error) {
	if disk == nil {
		return nil, errors.New("the disk is nil")
	}
	c.admin.Lock()
	defer c.admin.Unlock()
	entry := journal.Volume{
		Name: label.Name, Path: label.Path, Identity: label.Identity, Notes: maps.Clone(label.Notes),
		Size: disk.Size(), SectorSize: disk.SectorSize(), Landmarks: slices.Clone(landmarks[:min(len(landmarks), backing.MostLandmarks)]),
	}
	if err := errors.Join(entry.Fits(c.keeper.Geometry), c.checkLabel(label, nil)); err != nil {
		return nil, err
	}
	record, err := c.keeper.NewVolume(entry)
	if err != nil {
		return nil, err
	}
	v := c.newVolume(record, c.writers.NewWriter(record))
	v.start()
	if err = v.disk.Try(disk, nil).Seal(); err == nil {
		err = c.keeper.Add(record)
	}
	if err != nil {
		v.end()
		return nil, err
	}
	c.setVolumes(append(slices.Clone(c.Volumes()), v))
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
		if v != self && v.Info().Name == label.Name {
			return fmt.Errorf("the cache already has a volume named %q", label.Name)
		}
	}
	return nil
}

// Relabel changes what the superblock says about the volume.
func (v *Volume) Relabel(label Label) error {
	v.c.admin.Lock()
	defer v.c.admin.Unlock()
	if err := v.c.checkLabel(label, v); err != nil {
		return err
	}
	entry := v.record.Entry()
	entry.Name, entry.Path, entry.Identity, entry.Notes = label.Name, label.Path, label.Identity, maps.Clone(label.Notes)
	return v.record.SetEntry(entry)
}

// Abandon removes a volume from the cache, and loses its dirty data: Drain it first. Nothing may use the volume any more,
// but for a Warm under way, which fails. Its bytes stay on the cache device until Erase.
func (v *Volume) Abandon() error {
	c := v.c
	c.admin.Lock()
	defer c.admin.Unlock()
	v.disk.Connect(nil)
	v.stop()
	v.worker.Wait()
	v.fetcher.disinherit()
	v.fetcher.awaitLandings()
	if err := v.sets.Empty(c.life, true); err != nil {
		return err
	}
	if err := c.keeper.Remove(v.record); err != nil {
		return err
	}
	c.setVolumes(slices.DeleteFunc(slices.Clone(c.Volumes()), func(other *Volume) bool { return other == v }))
	v.end()
	return nil
}

func (v *Volume) end() {
	v.stop()
	v.c.table.Log.SetStamp(v.sets.ID, journal.Stamp{})
	v.plan.Tell(func(plan *policy.Volume, _ time.Time) {
		plan.Remove()
		v.c.table.Map.RemoveVolume(v.sets.ID)
	})
}

// Vacate takes all of a volume's data out of the cache, for Erase to clear. The volume must be
// drained, and must have been in PassThrough mode since before it was connected.
func (v *Volume) Vacate(ctx context.Context) error {
	if v.sets.IsDirty() {
		return ErrDirty
	}
	if err := v.sets.Empty(ctx, false); err != nil {
		return err
	}
	return v.c.keeper.Vacated(v.record)
}

// Unerased is Header.Unerased, without waiting for a commit.
func (c *Cache) Unerased() []string { return c.keeper.Unerased() }

// Erase overwrites the data of the volumes in Header.Unerased, while the others are served. It reads
// all of the device that is not in use, and writes only where that is not zero. Until it has
// succeeded the names stay on record, and the next call goes on. progress may be nil.
func (c *Cache) Erase(ctx context.Context, progress func(done, total int64)) error {
	c.writers.CheckSSD()
	return c.keeper.Erase(ctx, progress)
}
