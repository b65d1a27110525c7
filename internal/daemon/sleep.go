package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

const (
	// sleepTries lets the last requests of a job, or the write-back after an unmount, come to their end.
	sleepTries = 4
	forWake    = "wake"
)

// Slept is a volume whose disk is drained and stopped.
type Slept struct {
	Drained
	// InUse says that the volume is, or may be, mounted or open, so that it can need its disk again.
	InUse bool `json:"in_use"`
}

// Sleep drains the named volumes with their groups, or all, and stops their disks. One that fails holds up no other.
var Sleep = live("sleep", func(d *Daemon, ctx context.Context, refs []string, send func(Progress)) ([]Slept, error) {
	volumes, err := d.findAll(refs)
	if err != nil {
		return nil, err
	}
	drains, drainErr := Drain.work(d, ctx, DrainRequest{Volumes: refs}, send)
	drainOf := func(v *volume) int {
		return slices.IndexFunc(drains, func(drained Drained) bool { return drained.Name == v.name })
	}
	if drainErr != nil {
		volumes = slices.DeleteFunc(volumes, func(v *volume) bool { return drainOf(v) < 0 || v.groupDirtyBytes() > 0 })
	}
	for try := 1; ; try++ {
		// All at once, as those on one drive stop only together.
		err = together(volumes, func(v *volume) error { return v.sleep(ctx) })
		passing := errors.Is(err, spindown.ErrInUse) || errors.Is(err, spindown.ErrShared)
		if !passing || try == sleepTries || await.Pause(ctx, time.Second) != nil {
			break
		}
	}
	if err = errors.Join(drainErr, err); err != nil {
		return nil, err
	}
	results := []Slept{}
	for _, v := range volumes {
		if err := v.checkAtRest(); err != nil {
			return nil, err
		}
		if i := drainOf(v); i >= 0 { // or else it was attached meanwhile
			results = append(results, Slept{drains[i], v.mayBeInUse()})
		}
	}
	return results, nil
})

func (v *volume) sleep(ctx context.Context) error {
	l := v.disk()
	if l == nil {
		return v.hasNoDisk()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.life, cancel)()
	err, next := l.power.Sleep(ctx), "See 'ssdcached status' and 'ssdcached doctor'"
	switch {
	case err == nil:
		v.keepUp(l, time.Time{})
		return nil
	case l.life.Err() != nil:
		return v.hasNoDisk()
	case ctx.Err() != nil:
		err, next = errors.New("the command was interrupted"), "Run it again"
	case errors.Is(err, spindown.ErrInUse):
		next = "End what uses the volume or the drive, and try again"
	case errors.Is(err, spindown.ErrShared):
		next = "Name both volumes to stop the drive"
	}
	return fmt.Errorf("volume %s: %s was not stopped: %w. No data is at risk while it stays connected. %s", v.name, l.file.Place(), err, next)
}

// checkAtRest is the last word, as a volume can be used while another's disk is still being stopped.
func (v *volume) checkAtRest() error {
	const next = "Do not unplug it. Unmount the volume, and run 'ssdcached sleep' again"
	l := v.disk()
	if l == nil {
		return v.hasNoDisk()
	}
	if dirty := v.groupDirtyBytes(); dirty > 0 {
		return fmt.Errorf("volume %s: %v has been written to it or its group since the drain, and is on the SSD alone. %s", v.name, units.Size(dirty), next)
	}
	if l.power.Status().State != spindown.Standby {
		return fmt.Errorf("volume %s: %s was stopped, and has been woken again. %s", v.name, l.file.Place(), next)
	}
	return nil
}

func (v *volume) groupDirtyBytes() (bytes int64) {
	for _, member := range v.engine.Group() {
		bytes += member.Usage().DirtyBytes
	}
	return bytes
}

func (v *volume) mayBeInUse() bool {
	served := v.front.served()
	if served == nil {
		return false
	}
	inUse, err := served.InUse()
	return inUse || err != nil
}

func (v *volume) hasNoDisk() error {
	return fmt.Errorf("volume %s has no disk at present. See 'ssdcached status'", v.name)
}

// WakeRequest names the volumes to wake, or none for all.
type WakeRequest struct {
	Volumes []string      `json:"volumes"`
	For     time.Duration `json:"for"`
}

// Woken is a volume whose disk is up.
type Woken struct {
	Name  string    `json:"name"`
	Disk  string    `json:"disk"`
	Until time.Time `json:"kept_up_until,omitzero"`
}

// Wake returns once the disks are up. It never shortens the time that an earlier call asked for.
var Wake = live("wake", func(d *Daemon, _ context.Context, request WakeRequest, _ func(control.None)) ([]Woken, error) {
	volumes, err := d.findAll(request.Volumes)
	if err != nil {
		return nil, err
	}
	results := make([]Woken, len(volumes))
	return results, together(volumes, func(v *volume) error {
		l := v.disk()
		if l == nil || v.engine.CheckDisk() != nil {
			return v.hasNoDisk()
		}
		if err := l.power.Wake(forWake); err != nil {
			return fmt.Errorf("volume %s: %s did not start: %w. Dirty data stays in the cache. See the kernel's log", v.name, l.file.Place(), err)
		}
		if request.For > 0 {
			v.keepUp(l, time.Now().Add(request.For))
		}
		woken := Woken{Name: v.name, Disk: l.file.Place()}
		if until := v.keptUpUntil(); until.After(time.Now()) {
			woken.Until = until
		}
		results[slices.Index(volumes, v)] = woken
		return nil
	})
})

// keepUp extends the time for which the disk stays up, or with zero ends it. It is stored, to outlast a restart.
func (v *volume) keepUp(l *connection, until time.Time) {
	v.keepUpLock.Lock()
	defer v.keepUpLock.Unlock()
	if before := v.keptUpUntil(); until.Equal(before) || !until.IsZero() && until.Before(before) {
		return
	}
	v.mu.Lock()
	v.past.keptUpUntil = until
	v.mu.Unlock()
	l.power.KeepUp(until)
	if state := v.d.site.state; state != nil {
		text, _ := until.MarshalJSON() // a Duration can't reach a year that it refuses
		v.d.warnIf(state.Put("awake/"+v.key, text), "a restart would forget how long the disk is to stay up")
	}
}

func (v *volume) keptUpUntil() time.Time {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.past.keptUpUntil
}
