package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/udev"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/ublk"
)

// DrainRequest names the volumes to drain, or none for all.
type DrainRequest struct {
	Volumes []string   `json:"volumes"`
	Disk    DiskChoice `json:"disk"`
}

// Drained is one volume after a drain or a detach.
type Drained struct {
	Name         string `json:"name"`
	Disk         string `json:"disk"`
	WrittenBytes int64  `json:"written_bytes"`
	// LostBytes were dropped, because the user said so.
	LostBytes int64 `json:"lost_bytes,omitempty"`
	// Device is where the volume is still served or waits, so that it can take new writes.
	Device string `json:"device,omitempty"`
}

// Drain writes all dirty data to the disks. A disk that lacks nothing is left alone.
var Drain = command("drain", func(d *Daemon, ctx context.Context, request DrainRequest, send func(Progress)) ([]Drained, error) {
	volumes, err := d.findAll(request.Volumes)
	if err != nil {
		return nil, err
	}
	var chosen *volume
	if request.Disk.Path != "" {
		if chosen, err = d.assign(request.Disk.Path, volumes); err != nil {
			return nil, err
		}
	}
	results, tally := make([]Drained, len(volumes)), newTally(volumes, send)
	err = together(volumes, func(v *volume) error {
		choice, before := request.Disk, v.Stats()
		if chosen != nil && v != chosen {
			choice = DiskChoice{}
		}
		if before.DirtyBytes > 0 || before.Unflushed || choice.Clone || choice.IfChanged != cache.Refuse {
			if err := v.reach(ctx, choice); err != nil {
				return err
			}
		}
		err := v.drain(ctx, tally.of(v))
		result := v.drained(ctx, before)
		if choice.IfChanged == cache.KeepDisk && !before.Online && result.WrittenBytes == 0 {
			result.LostBytes = before.DirtyBytes
		}
		results[slices.Index(volumes, v)] = result
		return err
	})
	_ = d.saveRecord(false) // logged
	return results, err
})

var errDetached = errors.New("the volume has just been detached")

// reach makes sure that the volume has its disk.
func (v *volume) reach(ctx context.Context, choice DiskChoice) error {
	v.admin.Lock()
	defer v.admin.Unlock()
	if v.removed {
		return errDetached
	}
	return v.bringUp(ctx, choice)
}

func (v *volume) drained(ctx context.Context, before cache.VolumeStats) Drained {
	result := Drained{Name: v.name, Disk: v.Info().Path, WrittenBytes: v.Stats().WrittenBackBytes - before.WrittenBackBytes, Device: v.servedAt()}
	if !v.d.serving {
		result.Device, _ = ublk.Find(ctx, v.owner())
	}
	return result
}

func (v *volume) drain(ctx context.Context, progress func(left int64)) error {
	err := v.Drain(ctx, progress)
	left := units.Size(v.Usage().DirtyBytes)
	switch {
	case err == nil:
		return nil
	case interrupted(err):
		return fmt.Errorf("volume %s: the drain was interrupted. The cache keeps %v that the disk lacks. Run 'ssdcached drain' before using the bare disk", v.name, left)
	case errors.Is(err, cache.ErrUnreadable):
		return fmt.Errorf("volume %[1]s: %[2]w. The rest is on the disk, and %[3]v is at risk. Try again; 'ssdcached check' lists the places, "+
			"and 'ssdcached detach %[1]s --abandon' gives them up", v.name, err, left)
	}
	return fmt.Errorf("volume %s could not be drained: %w. The cache keeps %v that the disk lacks: do not mount it bare. "+
		"See the kernel's log, then run 'ssdcached drain' again", v.name, err, left)
}

// tally adds up the progress of several drains.
type tally struct {
	mu    sync.Mutex
	total int64
	left  map[*volume]int64
	send  func(Progress)
}

func newTally(volumes []*volume, send func(Progress)) *tally {
	t := &tally{left: map[*volume]int64{}, send: throttle(send)}
	for _, v := range volumes {
		t.left[v] = v.Usage().DirtyBytes
		t.total += t.left[v]
	}
	return t
}

func (t *tally) of(v *volume) func(left int64) {
	return func(left int64) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.left[v] = left
		done := t.total
		for _, left := range t.left {
			done -= left
		}
		t.send(Progress{max(0, done), t.total})
	}
}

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
	// Pending says that the volume is in use. Its disk has everything, and it is removed when its last user leaves.
	Pending   bool   `json:"pending"`
	LostSince string `json:"lost_since,omitempty"`
	// Listed names the configuration file that would attach the disk again.
	Listed string `json:"listed_in,omitempty"`
}

// Detach gives a disk back.
var Detach = command("detach", func(d *Daemon, ctx context.Context, request DetachRequest, send func(Progress)) (result Detached, err error) {
	v, err := d.find(request.Volume)
	if request.Volume == "" && request.Disk.Path != "" {
		v, err = d.assign(request.Disk.Path, d.list())
	}
	if err != nil {
		return result, err
	}
	v.admin.Lock()
	defer v.admin.Unlock()
	if v.removed {
		return result, errDetached
	}
	before := v.Stats()
	if err := v.prepareDetach(ctx, request, newTally([]*volume{v}, send).of(v)); err != nil {
		return result, err
	}
	result.Drained = v.drained(ctx, before)
	if usage := v.Usage(); request.Abandon && usage.DirtyBytes > 0 {
		result.LostBytes, result.LostSince = usage.DirtyBytes, when(usage.DirtySince)
	}
	if listed, ok := d.config.Load().Volume(v.name); ok && listed.Backing != "" {
		result.Listed = d.config.Load().Path
	}
	err = v.remove(ctx, request.Abandon)
	if result.Pending = errors.Is(err, ublk.ErrInUse); result.Pending {
		v.look.Raise()
		return result, nil
	}
	result.Device = ""
	return result, err
})

// prepareDetach leaves the volume passing requests through to a disk that has everything, or as much as it will take.
func (v *volume) prepareDetach(ctx context.Context, request DetachRequest, progress func(int64)) error {
	if v.servedAt() == "" {
		number, err := removeOrphan(ctx, v.owner(), request.Abandon)
		if err != nil {
			return err
		}
		v.d.udev.Unname(v.name, number)
	} else if request.Abandon {
		if err := v.withdraw(ctx); err != nil {
			return fmt.Errorf("volume %s: %w. Nothing was changed. Unmount it, or end its clients, first", v.name, err)
		}
		v.look.Raise() // to serve it again, should the rest fail
	}
	if stats := v.Stats(); stats.DirtyBytes > 0 || stats.Unflushed || request.Disk.Path != "" || v.servedAt() != "" {
		if err := v.connect(ctx, request.Disk); err != nil && (!request.Abandon || request.Disk.Path != "" || errors.Is(err, device.ErrBusy)) {
			return err
		}
	}
	// Durable first: after a kill, the next daemon must neither cache for this volume nor strand its mount.
	if v.servedAt() != "" {
		v.d.warnIf(v.relabel(func(label *cache.Label) { label.Notes[noteDetaching] = "yes" }), "the detach could not be noted")
		v.configure()
		v.look.Raise()
	}
	if err := v.drain(ctx, progress); err != nil && (!request.Abandon || ctx.Err() != nil) {
		return err
	}
	return nil
}

// remove takes the volume out of the cache, or returns ublk.ErrInUse. The caller holds admin.
func (v *volume) remove(ctx context.Context, abandon bool) error {
	d, path := v.d, v.Info().Path
	if err := v.withdraw(ctx); err != nil {
		return err
	}
	if !abandon {
		if v.waiting(ctx) {
			return ublk.ErrInUse
		}
		if err := v.drain(ctx, nil); err != nil {
			return err
		}
	}
	v.disconnect()
	if err := v.Abandon(); err != nil {
		v.halfRemoved = fmt.Errorf("volume %s is no longer served, but the cache device could not note that: %w. Stop the daemon, and run 'ssdcached detach --cache-lost'", v.name, err)
		v.setProblem(v.halfRemoved)
		return v.halfRemoved
	}
	v.removed = true
	v.look.Raise()
	d.listMu.Lock()
	d.volumes = slices.DeleteFunc(d.volumes, func(other *volume) bool { return other == v })
	d.listMu.Unlock()
	// Both are logged, and neither matters to the data.
	_ = d.saveRecord(false)
	_ = d.put(map[string][]byte{"counters/" + v.key: nil, "policy/" + v.key: nil, "pins/" + v.key: nil})
	d.warnIf(d.udev.Reveal(v.name, path), "the bare disk is still hidden from udev")
	d.log.Info("detached", "volume", v.name, "disk", path)
	return nil
}

// GiveUpCache frees the disks of a cache device that is gone for good, and returns the record of what they lack.
// It writes to no disk.
func GiveUpCache(ctx context.Context, options Options) (*Record, error) {
	stateDir := control.Canonical(options.Config.StateDir)
	if control.Running(stateDir) {
		return nil, errors.New("the daemon is running, and may still save data. Nothing was changed. Run 'ssdcached drain', stop the daemon, and try again")
	}
	record, err := ReadRecord(stateDir)
	if err != nil || record == nil {
		return nil, errors.Join(err, fmt.Errorf("%s has no record of a cache, so there is nothing to free and nothing to say what is lost. "+
			"The disks hold nothing of ssdcached's: run fsck on each, and mount it", stateDir))
	}
	if err := refuseIfUsable(ctx, options); err != nil {
		return nil, err
	}
	rules := udev.New(stateDir)
	for _, v := range record.Volumes {
		number, err := removeOrphan(ctx, ownerOf(record.Key, v.ID), true)
		if err != nil {
			options.Log.Warn("the volume's old device goes once it is unmounted", "volume", v.Name, "error", err)
		}
		rules.Unname(v.Name, number)
		paths := candidates(v.Identity, v.Path)
		if err := rules.Reveal(v.Name, paths[len(paths)-1]); err != nil {
			options.Log.Warn("the bare disk is still hidden from udev", "volume", v.Name, "error", err)
		}
	}
	removeHandover(record.Key, record.Path)
	return record, os.Rename(filepath.Join(stateDir, recordName), filepath.Join(stateDir, recordName+".lost"))
}

func refuseIfUsable(ctx context.Context, options Options) error {
	s, err := locate(ctx, options.Config, access{patience: claimPatience})
	if errors.Is(err, device.ErrBusy) || errors.Is(err, os.ErrPermission) || errors.Is(err, cache.ErrTooNew) {
		return err
	} else if err != nil {
		return nil
	}
	path := s.path
	d, err := open(s, options)
	if err != nil || d.close() != nil {
		return nil
	}
	return fmt.Errorf("the cache on %s is present and works, so nothing need be lost. Nothing was changed. Run 'ssdcached detach' without --cache-lost", path)
}
