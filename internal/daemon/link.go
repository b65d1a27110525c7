package daemon

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/diskmodel"
	"github.com/ssdcached/ssdcached/internal/drive"
	"github.com/ssdcached/ssdcached/internal/state"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// link is a volume's disk while it is present.
type link struct {
	file   *device.File
	disk   watchedDisk // all I/O goes through this
	drives *drive.Group
	power  *spindown.Controller

	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// newLink takes over the file.
func (v *volume) newLink(file *device.File) (*link, error) {
	drives, err := drive.Open(file, v.driveOptions())
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	v.mu.Lock()
	policy := spindown.NewPolicy(v.sleepSettings(), time.Now())
	if v.learned != nil {
		_ = policy.UnmarshalBinary(v.learned) // it can be learned again
	}
	v.mu.Unlock()
	l := &link{file: file, disk: watchedDisk{file, v, drives}, drives: drives}
	l.life, l.stop = context.WithCancel(context.Background())
	l.power = spindown.NewController(drives, policy, spindown.Options{
		Asleep: v.Resting() && drives.CannotStop() == "", AsleepSince: time.Now(),
		OnWake: v.woke, OnState: v.powerChanged, Log: v.d.log.With("volume", v.name),
	})
	return l, nil
}

func (l *link) startController(prepare func(context.Context) error) {
	l.running.Go(func() { l.power.Run(l.life, prepare) })
}

func (l *link) stopController() {
	l.stop()
	l.running.Wait()
}

func (l *link) close() {
	l.stop()
	_ = l.drives.Close()
	_ = l.file.Close()
}

// vanished asks sysfs, not the disk.
func (l *link) vanished() bool {
	node, ok := l.file.Node()
	return ok && (node.Size() == 0 || node.Whole().Attr("device/state") == "offline")
}

func (v *volume) woke(w spindown.Wake) {
	if dir := v.d.site.state; dir != nil {
		_ = v.d.noteState(dir.LogWake(state.Wake{
			Time: w.Time, Volume: v.name, Reason: w.Reason, Offset: w.Offset, Length: w.Length, Asleep: w.Asleep, Awake: w.Up,
		}))
		v.d.saveCounters(false) // with the spin-up budget, which a crash must not reset
	}
}

func (v *volume) powerChanged(to spindown.State) {
	switch to {
	case spindown.Standby:
		v.watcher.Rest()
	case spindown.Active:
		v.EndRest()
		v.Nudge()
	case spindown.CannotStop:
		v.Nudge()
	}
}

// watchedDisk times each request for the disk's health, and starts a drive that was found stopped.
type watchedDisk struct {
	*device.File
	v      *volume
	drives *drive.Group
}

func (w watchedDisk) do(kind diskmodel.Kind, offset, length int64, send func() error) error {
	ticket := w.v.watcher.Start(time.Now(), kind, offset, length)
	err := send()
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		w.v.look.Raise()
		// A second flush can succeed although the first lost data.
		if w.drives.Revive() && kind != diskmodel.Flush {
			w.v.watcher.End(time.Now(), ticket, nil)
			w.v.watcher.Rest()
			ticket = w.v.watcher.Start(time.Now(), kind, offset, length)
			err = send()
		}
	}
	w.v.watcher.End(time.Now(), ticket, err)
	return err
}

func (w watchedDisk) ReadAt(p []byte, offset int64) (n int, err error) {
	defer w.v.diskReads.Add(1)
	err = w.do(diskmodel.Read, offset, int64(len(p)), func() error {
		n, err = w.File.ReadAt(p, offset)
		return err
	})
	return n, err
}

func (w watchedDisk) WriteAt(p []byte, offset int64) (n int, err error) {
	err = w.do(diskmodel.Write, offset, int64(len(p)), func() error {
		n, err = w.File.WriteAt(p, offset)
		return err
	})
	return n, err
}

func (w watchedDisk) WriteDurableAt(p []byte, offset int64) error {
	return w.do(diskmodel.Write, offset, int64(len(p)), func() error { return w.File.WriteDurableAt(p, offset) })
}

func (w watchedDisk) Flush() error { return w.do(diskmodel.Flush, 0, 0, w.File.Flush) }

func (w watchedDisk) Discard(offset, length int64) error {
	return w.do(diskmodel.Write, offset, length, func() error { return w.File.Discard(offset, length) })
}

func (w watchedDisk) Zero(offset, length int64) error {
	return w.do(diskmodel.Write, offset, length, func() error { return w.File.Zero(offset, length) })
}
