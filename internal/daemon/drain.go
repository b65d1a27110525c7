package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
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
	// Caveat says why the disk can't be said to have everything, although nothing is left to write back.
	Caveat string `json:"caveat,omitempty"`
	// Device is where the volume is still served or waits, so that it can take new writes.
	Device string `json:"device,omitempty"`
}

// Drain writes all dirty data to the disks. A sleeping disk that lacks nothing is left alone.
var Drain = command("drain", func(d *Daemon, ctx context.Context, request DrainRequest, send func(Progress)) ([]Drained, error) {
	volumes, err := d.findAll(request.Volumes)
	if err != nil {
		return nil, err
	}
	volumes = d.withGroups(volumes)
	var chosen *volume
	if request.Disk.Path != "" {
		if chosen, err = d.assign(request.Disk.Path, volumes); err != nil {
			return nil, err
		}
	}
	results, tally := make([]Drained, len(volumes)), newTally(volumes, send)
	tally.estimate()
	err = together(volumes, func(v *volume) error {
		choice, before := request.Disk, v.beforeDrain()
		if chosen != nil && v != chosen {
			choice = DiskChoice{}
		}
		unchecked := v.reach(ctx, choice)
		if unchecked != nil && !v.owesNothingTo(unchecked) {
			return unchecked
		}
		err := v.drain(ctx, tally.of(v))
		results[slices.Index(volumes, v)] = v.drained(ctx, before, unchecked)
		return err
	})
	_ = d.keeper.saveRecord(false) // logged
	return results, err
})

// reach makes sure that the volume has its disk, and that this is still the device at that place.
func (v *volume) reach(ctx context.Context, choice DiskChoice) error {
	v.admin.Lock()
	defer v.admin.Unlock()
	return v.bringUp(ctx, attempt{DiskChoice: choice})
}

// owesNothingTo reports whether the failure to connect is only that the disk, which lacks nothing, is mounted bare.
func (v *volume) owesNothingTo(failure error) bool {
	stats := v.engine.Stats()
	return errors.Is(failure, errOwnDiskBusy) && stats.DirtyBytes == 0 && !stats.Unflushed && !v.inDoubt()
}

// snapshot is a volume before a drain.
type snapshot struct {
	cache.VolumeStats
	disk *connection
}

func (v *volume) beforeDrain() snapshot { return snapshot{v.engine.Stats(), v.disk()} }

// drained describes a drain. unchecked is why the disk could not be looked at, or nil.
func (v *volume) drained(ctx context.Context, before snapshot, unchecked error) Drained {
	stats, l := v.engine.Stats(), v.disk()
	result := Drained{Name: v.name, Disk: v.engine.Info().Path, WrittenBytes: stats.Counts.WrittenBackBytes - before.Counts.WrittenBackBytes, Device: v.front.address()}
	if !v.d.serving {
		result.Device, _ = v.front.orphan(ctx) // only for the message
	}
	var ruling cache.Ruling
	if l != nil {
		if result.Disk = l.file.Place(); l != before.disk {
			ruling = l.ruling
		}
	}
	if ruling.Action == identity.ForgetAll {
		result.LostBytes = before.DirtyBytes
	}
	switch {
	case unchecked != nil || l == nil:
		result.Caveat = "could not be checked, so what it holds is unknown"
	case ruling.Action > identity.Serve && ruling.Cause != identity.NewName:
		result.Caveat = "is not as the cache left it, and was taken as it is"
	case stats.FlushFailed || v.engine.Info().Notes[noteLostWrites] != "":
		result.Caveat = "has all that the cache held, but may lack writes that the cache had lost"
	}
	return result
}

// drain succeeds only if the disk that took the data is still there.
func (v *volume) drain(ctx context.Context, progress func(left int64)) error {
	had := v.disk() != nil
	err := v.engine.Drain(ctx, progress)
	if had && v.engine.CheckDisk() != nil {
		return cmp.Or(v.now().why, cache.ErrOffline)
	}
	if l := v.disk(); l != nil && l.file.Place() != l.file.Path() {
		v.d.warnIf(v.relabel(func(label *cache.Label) { label.Path = l.file.Place() }), "the disk's new place could not be noted")
	}
	v.followContentsIfUp(ctx)
	left := units.Size(v.engine.Usage().DirtyBytes)
	switch {
	case err == nil:
		return nil
	case interrupted(err):
		return fmt.Errorf("volume %s: the drain was interrupted. The cache keeps %v that the disk lacks. Run 'ssdcached drain' before using the bare disk", v.name, left)
	case errors.Is(err, cache.ErrUnreadable):
		return fmt.Errorf("volume %[1]s: %[2]w. The rest is on the disk, and %[3]v is at risk. Try again; 'ssdcached status' names the files of a mounted volume, 'ssdcached check' lists the places, "+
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
		t.left[v] = v.engine.Usage().DirtyBytes
		t.total += t.left[v]
	}
	return t
}

// estimate says how long the slowest disk will take, as they all work at once.
func (t *tally) estimate() {
	var longest time.Duration
	for v := range t.left {
		longest = max(longest, v.health.EstimateDrain())
	}
	if t.total > 0 {
		t.send(Progress{Total: t.total, Seconds: longest.Seconds()})
	}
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
		t.send(Progress{Done: max(0, done), Total: t.total})
	}
}
