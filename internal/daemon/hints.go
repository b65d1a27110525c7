package daemon

import (
	"context"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Others are taken to be using a disk unless it goes without a miss for missPause, within missPatience.
const missPause, missPatience = time.Second, 10 * time.Second

var followCall = live("follow", func(d *Daemon, ctx context.Context, _ control.None, send func(watcher.News)) (control.None, error) {
	for f, question := &d.files, (*watcher.Question)(nil); ; {
		news := watcher.News{Pins: map[string][]string{}, Lost: map[string][]int64{}, Question: question}
		for _, v := range d.list() {
			if at := v.front.address(); isDevicePath(at) {
				news.Volumes = append(news.Volumes, watcher.Volume{Name: v.name, Device: at})
			}
			v.pins.addPaths(news.Pins)
			news.Lost[v.name] = v.losses.offsets()
		}
		send(news)
		select {
		case <-ctx.Done():
			return control.None{}, nil
		case <-f.changed:
			question = nil
		case next := <-f.questions:
			question = &next
		}
	}
})

// leaseCall sends an event if it grants the lease, which then lasts until the caller ends the call.
var leaseCall = live("lease", func(d *Daemon, ctx context.Context, lease watcher.Lease, grant func(control.None)) (none control.None, _ error) {
	volumes, disks, granted := d.borrowAll(lease)
	for _, l := range disks {
		if granted { // a refusal must restart no idle clock, as the watcher keeps asking
			l.power.Need("metadata", 0, 0) // which wakes nothing now, and leaves the disk up for the next lease
			defer l.power.Release(true)
		}
		l.power.Release(false)
	}
	if !granted {
		return none, nil
	}
	if lease.For == watcher.GatherBeside && !awaitNoMisses(ctx, volumes) {
		return none, nil
	}
	if lease.For == watcher.Gather || lease.For == watcher.GatherBeside {
		for _, v := range volumes {
			defer v.engine.Hints().Gather()()
		}
	}
	defer d.files.beginLease()()
	if grant(none); await.Pause(ctx, watcher.LongestLease) == nil {
		d.log.Warn("the file watcher is stuck, and is started again. No data is at risk")
		d.files.restart.Raise()
	}
	return none, nil
})

// borrowAll stops at the first volume that can't be had. The disks that it returns are to be released either way.
func (d *Daemon) borrowAll(lease watcher.Lease) (volumes []*volume, disks []*connection, all bool) {
	for _, name := range lease.Volumes {
		v := d.named(name)
		if v == nil || lease.For != watcher.Lookup && (!v.engine.Hints().WantsMetadata() || v.engine.Scrubbing()) {
			return nil, disks, false
		}
		l := v.disk()
		if l == nil || !l.power.Borrow() {
			return nil, disks, false
		}
		volumes, disks = append(volumes, v), append(disks, l)
	}
	return volumes, disks, true
}

func awaitNoMisses(ctx context.Context, volumes []*volume) bool {
	misses := func() (total int64) {
		for _, v := range volumes {
			total += v.engine.Stats().Counts.ReadMisses
		}
		return total
	}
	for range missPatience / missPause {
		if before := misses(); await.Pause(ctx, missPause) == nil && misses() == before {
			return true
		}
	}
	return false
}

// tellCall drops a hint that is of no use: the volume may have changed since.
var tellCall = live("tell", func(d *Daemon, ctx context.Context, hint watcher.Hint, _ func(control.None)) (none control.None, _ error) {
	v := d.named(hint.Volume)
	if v == nil {
		return none, nil
	}
	if len(hint.Playlist) > 0 {
		v.engine.Hints().Foresee(hint.Playlist)
		if l := v.disk(); l != nil && l.power.Borrow() {
			d.workers.Go(func() {
				defer l.power.Release(false)
				v.engine.Hints().AwaitVerdict(d.life)
			})
		}
	}
	if hint.StillReading != nil {
		v.engine.Hints().StillReading(*hint.StillReading)
	}
	if !hint.Wake.IsZero() {
		v.wakes.name(hint.Wake, hint.Cause)
	}
	if len(hint.Metadata) > 0 && v.engine.Hints().WantsMetadata() {
		_ = v.engine.Warm(ctx, v.pins.inSets(hint.Metadata), cache.Meta, nil) // a miss will do as well
		v.health.KeepCopies()
	}
	if len(hint.Lost) > 0 {
		v.losses.name(hint.Lost)
	}
	if hint.Pin != "" {
		v.pins.move(hint.Pin, hint.Pinned, hint.Partial)
	}
	return none, nil
})

// inSets widens ranges to whole sets, and leaves out what lies past the volume's end.
func (p *pins) inSets(ranges []cache.Range) []cache.Range {
	sets, size := extents.Merge(ranges, p.v.d.site.header.SetSize), p.v.engine.Info().Size
	for i := range sets {
		sets[i].Length = min(sets[i].Length, size-sets[i].Offset)
	}
	return slices.DeleteFunc(sets, func(r cache.Range) bool { return r.Offset < 0 || r.Length <= 0 })
}

// Hints is the daemon of a state directory, as its watcher sees it.
type Hints struct{ StateDir string }

// Follow is that of watcher.Daemon.
func (h Hints) Follow(ctx context.Context, report func(watcher.News)) error {
	_, err := followCall.method.CallPatiently(ctx, h.StateDir, control.None{}, report)
	return err
}

// Lease is that of watcher.Daemon. Only end ends it, as the watcher may still be looking when ctx ends.
func (h Hints) Lease(ctx context.Context, lease watcher.Lease) (end func(), _ error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	held, release := context.WithCancel(context.Background())
	granted, ended := make(chan struct{}), make(chan struct{})
	var err error
	go func() {
		defer close(ended)
		_, err = leaseCall.method.CallPatiently(held, h.StateDir, lease, func(control.None) { close(granted) })
	}()
	select {
	case <-granted:
		return func() { release(); <-ended }, nil
	case <-ended:
		release()
		return nil, err
	}
}

// Tell is that of watcher.Daemon.
func (h Hints) Tell(ctx context.Context, hint watcher.Hint) error {
	_, err := tellCall.method.CallPatiently(ctx, h.StateDir, hint, nil)
	return err
}
