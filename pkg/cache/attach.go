package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/journal"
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
func (v *Volume) Info() VolumeInfo { return infoOf(*v.entry.Load()) }

// Attach adds a volume, offline until Connect. It reads the disk and never writes to it. landmarks
// are further offsets, such as the starts of partitions, to watch for changes behind our back.
func (c *Cache) Attach(label Label, disk Device, landmarks []int64) (*Volume, error) {
	c.adminMu.take()
	defer c.adminMu.give()
	entry := journal.Volume{
		Name: label.Name, Path: label.Path, Identity: label.Identity, Notes: maps.Clone(label.Notes),
		Size: disk.Size(), SectorSize: disk.SectorSize(), Landmarks: slices.Clone(landmarks[:min(len(landmarks), backing.MostLandmarks)]),
	}
	if err := errors.Join(entry.Fits(c.geometry), c.checkLabel(label, nil)); err != nil {
		return nil, err
	}
	c.commitLock.take()
	entry.ID = c.journal.Super.LastVolume + 1
	c.commitLock.give()
	if most := c.geometry.MostVolumes(); len(c.Volumes()) >= most || entry.ID == math.MaxUint16 {
		return nil, fmt.Errorf("this cache serves at most %d volumes", most)
	}
	v := c.newVolume(entry, journal.VolumeState{})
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
		if v != self && v.Info().Name == label.Name {
			return fmt.Errorf("the cache already has a volume named %q", label.Name)
		}
	}
	return nil
}

// writeVolumes makes a new list of volumes durable, in one step with a snapshot that agrees with it.
func (c *Cache) writeVolumes(volumes []*Volume) error {
	c.commitLock.take()
	defer c.commitLock.give()
	return c.writeVolumesLocked(volumes)
}

func (c *Cache) writeVolumesLocked(volumes []*Volume) error {
	super, before := &c.journal.Super, c.volumes.Swap(&volumes)
	super.Volumes = nil
	for _, v := range volumes {
		super.Volumes, super.LastVolume = append(super.Volumes, *v.entry.Load()), max(super.LastVolume, v.id)
		super.FirstName = cmp.Or(super.FirstName, v.entry.Load().Name)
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
// but for a Warm under way, which fails. Its bytes stay on the cache device until Erase.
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
	c.commitLock.take()
	c.owesErasing(v.Info().Name)
	err := c.writeVolumesLocked(slices.DeleteFunc(slices.Clone(c.Volumes()), func(other *Volume) bool { return other == v }))
	c.commitLock.give()
	if err != nil {
		return err
	}
	v.end()
	return nil
}

// empty drops all of the volume's sets.
func (v *Volume) empty(ctx context.Context) error { return v.evictUntilEmpty(ctx, true) }

func (v *Volume) evictUntilEmpty(ctx context.Context, evenIfDirty bool) error {
	for {
		if err := v.evictAll(evenIfDirty); err != nil || v.usage().Sets == 0 {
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
	v.c.handover.SetStamp(v.id, journal.Stamp{})
	v.c.planMu.Lock()
	defer v.c.planMu.Unlock()
	v.plan.Remove()
	v.c.sets.RemoveVolume(v.id)
}
