package cache

import (
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/journal"
)

// Outline is what a cache knows of its disks, without any of their data. While a cache device with
// nothing dirty is away, a small stand-in that is made from its outline can serve them. It survives JSON.
type Outline struct {
	ID        string           `json:"id"`
	SetSize   int64            `json:"set_size"`
	FirstName string           `json:"first_name"`
	Volumes   []OutlinedVolume `json:"volumes"`
}

// OutlinedVolume is a volume's part of an Outline.
type OutlinedVolume struct {
	journal.Volume
	Watched journal.Watched `json:"watched"`
	// LostWrites says that a user who waits may have been told of writes that the disk lacks.
	LostWrites bool `json:"lost_writes,omitempty"`
}

// Outline describes the disks as they are now, so it stays true only after Close.
func (c *Cache) Outline() Outline {
	header := c.Header()
	outline := Outline{ID: header.ID, SetSize: header.SetSize, FirstName: header.FirstName}
	for _, v := range c.Volumes() {
		outline.Volumes = append(outline.Volumes, OutlinedVolume{*v.entry.Load(), v.watch.Record(), v.flushFailed()})
	}
	return outline
}

// ReadOutline is Outline for a cache that is not open.
func ReadOutline(ssd Device, options Options) (Outline, error) {
	c, report, err := load(ssd, options)
	if err != nil {
		return Outline{}, err
	}
	for _, v := range report.lacking {
		v.failFlushes()
	}
	return c.Outline(), nil
}

func (o Outline) plan() (size int64, geometry journal.Geometry, err error) {
	for size = 8 * max(o.SetSize, defaultSetSize); ; size *= 2 {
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
func (o Outline) FormatStandIn(dev Device) error {
	_, geometry, err := o.plan()
	if err != nil {
		return err
	}
	super := &journal.Superblock{ID: o.ID, Geometry: geometry, Half: 1, Session: 2, Opening: 1, FirstName: o.FirstName}
	var states journal.Batch
	states.Add(journal.AppendWatermark(nil, 0))
	for i, v := range o.Volumes {
		state := journal.VolumeState{ID: v.ID, Watched: v.Watched, FlushFailed: v.LostWrites}
		record := state.Append(nil)
		if v.ID <= super.LastVolume || i >= journal.MaxVolumes || v.Fits(geometry) != nil || len(record) > journal.MaxRecord {
			return fmt.Errorf("%w: the outline has an impossible volume", ErrDamaged)
		}
		super.Volumes, super.LastVolume = append(super.Volumes, v.Volume), v.ID
		states.Add(record)
	}
	if err := journal.Erase(dev); err != nil {
		return err
	}
	return journal.NewWriter(dev, super, journal.Position{}).Restart(&states, true)
}

// cleanOnes leaves out the volumes that the cache lacks, or holds dirty data of.
func cleanOnes(ssd Device, options Options) ([]OutlinedVolume, error) {
	served := slices.Clone(options.ServedElsewhere)
	options.ServedElsewhere = nil
	c, _, err := load(ssd, options)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(served, func(o OutlinedVolume) bool {
		v := c.volume(o.ID)
		return v == nil || v.size != o.Size || v.isDirty()
	}), nil
}

// takeBack replaces all that is known of the volumes that a stand-in has served.
func (r *recovery) takeBack() {
	for _, o := range r.options.ServedElsewhere {
		r.super.Volumes[slices.IndexFunc(r.super.Volumes, func(v journal.Volume) bool { return v.ID == o.ID })] = o.Volume
		r.voided[o.ID] = voidance{Sets: true, Watched: o.Watched}
		r.states[o.ID] = journal.VolumeState{ID: o.ID, FlushFailed: o.LostWrites}
	}
}

// forgetStandby comes before the commit that takes volumes back, as the log would outrank it.
func (c *Cache) forgetStandby(volumes []OutlinedVolume) {
	for _, o := range volumes {
		c.handover.Set(o.ID, handover.Resting, false)
		c.handover.SetStamp(o.ID, journal.Stamp{})
	}
}
