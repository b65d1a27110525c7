package persist

import (
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/medium"
	"github.com/ssdcached/ssdcached/internal/engine/ranges"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// WatchedSpans is replaced by tests, whose disks are so small that all of them would be watched.
var WatchedSpans = backing.Spans

// Volume is all that the journal records of one volume.
type Volume struct {
	Sets  *slots.Volume
	Disk  *backing.Disk
	Trims ranges.Trims
	Log   *slog.Logger

	k        *Keeper
	entry    atomic.Pointer[journal.Volume] // as in the superblock
	standing atomic.Pointer[journal.Standing]
	age      dirtyAge
	changes  medium.Backlog // to what state returns
}

func (k *Keeper) newVolume(entry journal.Volume, state journal.VolumeState) *Volume {
	v := &Volume{k: k, Log: k.log.With("volume", entry.Name)}
	v.entry.Store(&entry)
	v.standing.Store(new(state.Standing))
	watch := backing.New(entry.Size, WatchedSpans(entry), state.Watched, diskOwner{v})
	v.Disk = backing.NewDisk(entry.ID, watch, diskOwner{v}, k.Table.Log, &k.Table.Bell, v.Log)
	v.Sets = k.Table.AddVolume(entry, &v.Disk.Changes, v.Log)
	v.age.restore(state)
	for _, trim := range state.Trims {
		v.Trims.Add(trim.Start, min(trim.End, entry.Size))
	}
	return v
}

func (v *Volume) state() *journal.VolumeState {
	state := &journal.VolumeState{ID: v.Sets.ID, FlushFailed: v.Disk.FlushFailed(), Watched: v.Disk.Watch.Record(), Standing: *v.Standing()}
	state.DirtySince, state.DirtyFor = v.age.record()
	return state
}

func (v *Volume) longestTrims() (list []journal.Trim) {
	for _, r := range v.Trims.Longest() {
		list = append(list, journal.Trim(r))
	}
	return list
}

// Entry is the volume's part of the superblock. The caller must not change its slice or its map.
func (v *Volume) Entry() journal.Volume { return *v.entry.Load() }

// SetEntry stores another. After an error it lasts until the cache is closed.
func (v *Volume) SetEntry(entry journal.Volume) error {
	// The watch's record goes by offsets alone, so it must not be read with other landmarks than it was written with.
	v.k.Lock()
	defer v.k.Unlock()
	if old := v.entry.Swap(&entry); !slices.Equal(old.Landmarks, entry.Landmarks) {
		v.Disk.Watch.Follow(WatchedSpans(entry))
	}
	return v.k.writeVolumes(v.k.Volumes())
}

// Standing says whether the disk is whole. Each change gives a new pointer.
func (v *Volume) Standing() *journal.Standing { return v.standing.Load() }

// SetStanding is for the next commit.
func (v *Volume) SetStanding(standing journal.Standing) {
	v.standing.Store(&standing)
	v.changes.Add()
}

// ForgiveFailedFlush lets flushes succeed again.
func (v *Volume) ForgiveFailedFlush() {
	if v.Disk.FlushFailed() {
		v.Disk.SetFlushFailed(false)
		v.changes.Add()
	}
}

// Save makes the volume's own record durable, if it has changed.
func (v *Volume) Save() error {
	switch {
	case !v.changes.Behind():
		return nil
	case !v.k.Table.SSD.JournalFailed():
		return v.k.Commit()
	}
	// If the Store fails too, saving the data matters more than a false alarm at the next start.
	_ = v.k.Checkpoint.overrule(v, false)
	return nil
}

// VoidSets has the superblock or the Store say that what a failed journal lists of the volume is no longer true.
func (v *Volume) VoidSets() error {
	k, voided := v.k, true
	if ssd := k.Table.SSD; ssd.Presence() != slots.Overwritten {
		k.Lock()
		voided = journal.Void(ssd.Device, v.Sets.ID) == nil
		k.Unlock()
	}
	if err := k.Checkpoint.overrule(v, true); !voided {
		return err
	}
	return nil
}

// diskOwner is the volume as its disk sees it.
type diskOwner struct{ *Volume }

func (o diskOwner) Changed()                    { o.changes.Add() }
func (o diskOwner) Stamped(stamp journal.Stamp) { o.k.Table.Log.SetStamp(o.Sets.ID, stamp) }

func (o diskOwner) CacheDropped() {
	if o.Disk.Changes.Behind() {
		o.Sets.ForgetOpenSets()
	}
	o.k.Table.Room.Fire() // a writer may be waiting for this disk
}

func (o diskOwner) Sealed() error {
	if o.k.Table.SSD.JournalFailed() { // so no commit will follow
		return o.Save()
	}
	return nil
}
