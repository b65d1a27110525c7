package daemon

import (
	"context"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// headSize takes in the places where a disk keeps its UUIDs and its partition table.
const headSize = 256 << 10

// followContents brings the content name and the partitions up to date with what was written through
// the volume. The disk must be up.
func (v *volume) followContents(ctx context.Context, l *connection) {
	if !l.headWritten.Swap(false) {
		return
	}
	l.drives.AsOurs(func() {
		found, err := v.d.site.devices.Contents(ctx, l.file.Place())
		if err != nil && ctx.Err() != nil {
			l.headWritten.Store(true)
			return
		} else if err != nil {
			v.d.log.Warn("the disk's UUIDs and partitions can't be read, so it is known by less", "volume", v.name, "error", err)
			return
		}
		old, known := v.engine.Info().Notes[noteContent]
		if !known || old != found.Name {
			v.d.warnIf(v.relabel(func(label *cache.Label) { label.Notes[noteContent] = found.Name }), "the disk's UUIDs could not be noted")
			v.hide(l)
		}
		v.d.warnIf(v.engine.SetLandmarks(found.Starts), "the disk's partitions could not be noted")
		v.usage.noteHeads(l, found)
	})
}

// followContentsIfUp leaves a sleeping disk alone.
func (v *volume) followContentsIfUp(ctx context.Context) {
	if l := v.disk(); l != nil && l.headWritten.Load() && !v.engine.Resting() && l.power.Borrow() {
		defer l.power.Release(false)
		v.followContents(ctx, l)
	}
}

func (v *volume) prepareStandby(ctx context.Context, l *connection) error {
	err := v.engine.PrepareStandby(ctx)
	if err == nil && l.headWritten.Load() {
		v.engine.EndRest()
		v.followContents(ctx, l)
		return v.engine.PrepareStandby(ctx)
	}
	return err
}

// hide keeps udev from offering the bare disk in the volume's place. It may take seconds, so it works in the background.
func (v *volume) hide(l *connection) {
	v.d.hiding.Go(func() {
		v.rulesLock.Lock()
		defer v.rulesLock.Unlock()
		content, known := v.engine.Info().Notes[noteContent]
		// Without the content name, a rule that goes by it would be given up.
		if now := v.now(); !now.over() && now.goal == stay && (known || !v.engine.Resting()) {
			v.d.warnIf(v.d.site.rules.Hide(v.name, l.file.Path(), content), "the bare disk is not hidden")
		}
	})
}

func (v *volume) reveal() {
	v.rulesLock.Lock()
	defer v.rulesLock.Unlock()
	label := v.engine.Info().Label
	v.d.warnIf(v.d.site.rules.Reveal(v.name, v.d.site.placeOf(label.Identity, label.Path)), "the bare disk is still hidden from udev")
}
