package persist

import (
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/medium"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Outline is what a cache knows of its disks, without any of their data. While a cache device with
// nothing dirty is away, a small stand-in that is made from its outline can serve them. It survives JSON.
type Outline struct {
	ID        string           `json:"id"`
	SetSize   int64            `json:"set_size"`
	FirstName string           `json:"first_name"`
	Volumes   []OutlinedVolume `json:"volumes"`
	// LastVolume keeps an heir from giving out the id of a detached volume, which also names its device.
	LastVolume setmap.VolumeID `json:"last_volume,omitempty"`
}

// OutlinedVolume is a volume's part of an Outline.
type OutlinedVolume struct {
	journal.Volume
	Watched journal.Watched `json:"watched"`
	// LostWrites says that a user who waits may have been told of writes that the disk lacks.
	LostWrites bool `json:"lost_writes,omitempty"`
}

// Outline describes the disks as they are now. found adds the losses that only BeginSession would put on record.
func (k *Keeper) Outline(found Findings) Outline {
	outline := Outline{ID: k.ID, SetSize: k.Geometry.SetSize, FirstName: k.Superblock().FirstName, LastVolume: k.Superblock().LastVolume}
	for _, v := range k.Volumes() {
		outline.Volumes = append(outline.Volumes, OutlinedVolume{v.Entry(), v.Disk.Watch.Record(), v.Disk.FlushFailed() || slices.Contains(found.lacking, v)})
	}
	return outline
}

func (o Outline) plan() (size int64, geometry journal.Geometry, err error) {
	for size = 8 * max(o.SetSize, units.MiB); ; size *= 2 {
		if geometry, err = journal.Plan(size, o.SetSize); err != nil || geometry.MostVolumes() >= min(len(o.Volumes), journal.MaxVolumes) {
			return size, geometry, err
		}
	}
}

// StandInSize is the room that FormatStandIn needs.
func (o Outline) StandInSize() (int64, error) {
	size, _, err := o.plan()
	return size, err
}

// FormatStandIn makes an empty cache with the outline's volumes, whatever the device holds.
func (o Outline) FormatStandIn(dev medium.Device) error {
	_, geometry, err := o.plan()
	if err != nil {
		return err
	}
	return o.format(dev, &journal.Superblock{Geometry: geometry, Session: 2, Opening: 1})
}

// format takes a superblock that has its geometry and its history.
func (o Outline) format(dev medium.Device, super *journal.Superblock) error {
	super.ID, super.Half, super.FirstName = o.ID, 1, o.FirstName
	var states journal.Batch
	states.Add(journal.AppendWatermark(nil, 0))
	for i, v := range o.Volumes {
		state := journal.VolumeState{ID: v.ID, Watched: v.Watched, FlushFailed: v.LostWrites}
		record := state.Append(nil)
		if v.ID <= super.LastVolume || i >= journal.MaxVolumes || v.Fits(super.Geometry) != nil || len(record) > journal.MaxRecord {
			return fmt.Errorf("%w: the outline has an impossible volume", journal.ErrDamaged)
		}
		super.Volumes, super.LastVolume = append(super.Volumes, v.Volume), v.ID
		states.Add(record)
	}
	super.LastVolume = max(super.LastVolume, o.LastVolume)
	if err := journal.Erase(dev); err != nil {
		return err
	}
	return journal.NewWriter(dev, super, journal.Position{}).Restart(&states, true)
}

// findTakenBack picks, of the volumes that a stand-in has served, those that the cache holds no dirty data of.
func (r *recovery) findTakenBack() error {
	options := r.options
	if len(options.ServedElsewhere) == 0 {
		return nil
	}
	options.ServedElsewhere = nil
	k, _, err := Recover(r.ssd, options)
	if err != nil {
		return err
	}
	r.takenBack = slices.DeleteFunc(slices.Clone(r.options.ServedElsewhere), func(o OutlinedVolume) bool {
		v := k.setsOf(o.ID)
		return v == nil || v.Size() > o.Size || v.IsDirty()
	})
	return nil
}

// takeBack replaces all that is known of those volumes.
func (r *recovery) takeBack() {
	for _, o := range r.takenBack {
		r.super.Volumes[slices.IndexFunc(r.super.Volumes, func(v journal.Volume) bool { return v.ID == o.ID })] = o.Volume
		r.overruled[o.ID] = overruling{Sets: true, Watched: o.Watched}
		r.states[o.ID] = journal.VolumeState{ID: o.ID, FlushFailed: o.LostWrites}
	}
}
