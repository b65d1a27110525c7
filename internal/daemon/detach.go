package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

// DetachRequest names the volume to remove.
type DetachRequest struct {
	Volume string     `json:"volume"`
	Disk   DiskChoice `json:"disk"`
	// Abandon drops the dirty data that cannot be written back.
	Abandon bool `json:"abandon"`
}

// Detached is the outcome of Detach.
type Detached struct {
	Drained
	// Pending says that the volume is in use. It is drained, and is removed when its last user leaves.
	Pending   bool   `json:"pending"`
	LostSince string `json:"lost_since,omitempty"`
	// Listed names the configuration file that would attach the disk again.
	Listed string `json:"listed_in,omitempty"`
	// Unerased says why the volume's data can still be read from the SSD.
	Unerased string `json:"unerased,omitempty"`
	// Earlier says that the volume had been detached already, and only the erasing was left.
	Earlier bool `json:"detached_earlier,omitempty"`
}

// DetachProgress is that of the drain, and then of the erasing.
type DetachProgress struct {
	Progress
	Erasing bool `json:"erasing,omitempty"`
}

var errDetached = errors.New("the volume has just been detached")

// Detach gives a disk back, and then erases its data from the SSD.
var Detach = command("detach", func(d *Daemon, ctx context.Context, request DetachRequest, send func(DetachProgress)) (result Detached, err error) {
	if err := d.refuseIfAway(); err != nil {
		return result, err
	}
	v, err := d.find(request.Volume)
	if request.Volume == "" && request.Disk.Path != "" {
		v, err = d.assign(request.Disk.Path, d.list())
	}
	if err == nil {
		result, err = v.detach(ctx, request, func(p Progress) { send(DetachProgress{Progress: p}) })
	} else if name, ok := d.leftUnerased(request.Volume); ok {
		result.Name, result.Earlier, err = name, true, nil
	}
	if err != nil || result.Pending {
		return result, err
	}
	result.Unerased = d.erase(ctx, throttle(func(p Progress) { send(DetachProgress{Progress: p, Erasing: true}) }))
	if ctx.Err() != nil {
		d.eraseInBackground()
	}
	return result, nil
})

func (v *volume) detach(ctx context.Context, request DetachRequest, send func(Progress)) (result Detached, err error) {
	v.admin.Lock()
	defer v.admin.Unlock()
	if v.now().stage == removed {
		return result, errDetached
	}
	before := v.beforeDrain()
	unchecked, err := v.prepareDetach(ctx, request, newTally([]*volume{v}, send).of(v))
	if err != nil {
		if l := v.disk(); l != nil && l.ruling.Cause == identity.HasGrown && v.now().goal == stay {
			v.disconnect() // it was taken only to be drained
		}
		return result, err
	}
	result.Drained = v.drained(ctx, before, unchecked)
	if usage := v.engine.Usage(); request.Abandon && usage.DirtyBytes > 0 {
		result.LostBytes = usage.DirtyBytes
	}
	if result.LostBytes > 0 {
		result.LostSince = when(before.DirtySince)
	}
	if listed, ok := v.d.config.Load().Volume(v.name); ok && listed.Backing != "" {
		result.Listed = v.d.config.Load().Path
	}
	err = v.remove(ctx, request.Abandon)
	if result.Pending = errors.Is(err, frontend.ErrInUse); result.Pending {
		v.look.Raise()
		return result, nil
	}
	result.Device = ""
	return result, err
}

// prepareDetach leaves the volume passing requests through to a disk that has everything, or as much
// as it will take. unchecked says why the disk could not be vouched for, where that is no obstacle.
func (v *volume) prepareDetach(ctx context.Context, request DetachRequest, progress func(int64)) (unchecked, err error) {
	if v.front.served() == nil {
		if err := v.front.removeOrphan(ctx, request.Abandon); err != nil {
			return nil, err
		}
	} else if request.Abandon {
		if err := v.front.withdraw(ctx); err != nil {
			return nil, message.Refuse("volume %s: %w", v.name, err).Next("Unmount it, or end its clients, first")
		}
		v.look.Raise() // to serve it again, should the rest fail
	}
	unchecked = v.connect(ctx, attempt{DiskChoice: request.Disk, toDetach: !request.Abandon})
	givesUp := request.Abandon && request.Disk.Path == "" && (!errors.Is(unchecked, device.ErrBusy) || v.engine.Usage().DirtyBytes == 0)
	if unchecked != nil && !givesUp && !v.owesNothingTo(unchecked) {
		return nil, unchecked
	}
	// Durable first: after a kill, the next daemon must neither cache for this volume nor strand its mount.
	if v.front.served() != nil {
		v.d.warnIf(v.aim(leave), "the detach could not be noted")
		v.look.Raise()
	}
	err = v.drain(ctx, progress)
	if err != nil && (!request.Abandon || ctx.Err() != nil) {
		return nil, err
	}
	return cmp.Or(unchecked, err), nil
}

// remove takes the volume out of the cache, or returns frontend.ErrInUse. The caller holds admin.
func (v *volume) remove(ctx context.Context, abandon bool) error {
	d := v.d
	if err := v.front.withdraw(ctx); err != nil {
		return err
	}
	if !abandon {
		if orphan, err := v.front.orphan(ctx); err != nil {
			return err
		} else if orphan != "" {
			return frontend.ErrInUse
		}
		if err := v.drain(ctx, nil); err != nil {
			return err
		}
		d.warnIf(v.engine.SendTrims(ctx), "trims did not reach the disk. Run fstrim on it")
	}
	l := v.disk()
	v.disconnect()
	if l != nil { // the kernel has not seen the partitions that were made through the volume
		d.warnIf(d.site.devices.RereadPartitions(l.facts.Path), "the kernel may show the disk's old partitions. No data is at risk; run 'partprobe' before mounting them")
	}
	if err := v.engine.Abandon(); err != nil {
		err = fmt.Errorf("volume %s is no longer served, but the cache device could not note that: %w. Stop the daemon, and run 'ssdcached detach --cache-lost'", v.name, err)
		v.enter(stranded, nil, err)
		return err
	}
	v.enter(removed, nil, nil)
	v.look.Raise()
	d.listMu.Lock()
	d.volumes = slices.DeleteFunc(d.volumes, func(other *volume) bool { return other == v })
	d.listMu.Unlock()
	d.regroup()
	// Both are logged, and neither matters to the data.
	_ = d.keeper.saveRecord(false)
	_ = d.keeper.put(map[string][]byte{"counters/" + v.key: nil, "policy/" + v.key: nil, "pins/" + v.key: nil, "awake/" + v.key: nil})
	v.wakes.forgetPaths()
	v.reveal()
	d.log.Info("detached", "volume", v.name, "disk", v.engine.Info().Path)
	return nil
}
