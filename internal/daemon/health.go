package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// diskPoll is how often a scan that waits for a sleeping disk checks that the disk is still there.
const diskPoll = time.Second

// The calls of `scan` and `calibrate`.
const (
	ScanCall       = control.Method[health.ScanRequest, Progress, health.ScanResult]("scan")
	LoadModelsCall = control.Method[control.None, control.None, control.None]("load-models")
)

func (d *Daemon) offerHealthCalls() {
	ScanCall.Handle(d.control, func(ctx context.Context, request health.ScanRequest, send func(Progress)) (health.ScanResult, error) {
		return health.ScanServed(ctx, d.monitored(), request, func(done, total int64) { send(Progress{Done: done, Total: total}) })
	})
	LoadModelsCall.Handle(d.control, func(context.Context, control.None, func(control.None)) (control.None, error) {
		for _, v := range d.list() {
			v.health.LoadModel()
		}
		return control.None{}, nil
	})
}

func (d *Daemon) monitored() (all []health.Served) {
	for _, v := range d.list() {
		all = append(all, health.Served{Monitor: v.health, Device: v.front.address(), WithDisk: v.lendDisk})
	}
	return all
}

func (d *Daemon) healthStore() diskmodel.Store {
	if d.site.state == nil {
		return noStore{}
	}
	return d.site.state
}

func (v *volume) addHealth(status *control.VolumeStatus) {
	status.DrainSeconds = v.health.DrainTime().Seconds()
	if stats := v.health.Stats(); stats.UnreadableSectors+stats.SlowSectors > 0 {
		status.Problems = append(status.Problems, fmt.Sprintf("the last scan found %d unreadable and %d slow sectors, so data is at risk. "+
			"Check your backup, and see 'ssdcached scan --last %s'", stats.UnreadableSectors, stats.SlowSectors, v.name))
	}
}

// lendDisk ends use's context when the daemon stops or the disk goes.
func (v *volume) lendDisk(ctx context.Context, use func(context.Context, health.Disk) error) error {
	if !v.d.commands.TryRLock() {
		return errStopping
	}
	defer v.d.commands.RUnlock()
	l := v.disk()
	if l == nil {
		return fmt.Errorf("volume %s has no disk at present. Nothing was read. See 'ssdcached status'", v.name)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(v.d.life, func() { cancel(errors.New("the daemon is stopping. Run the scan again to go on")) })()
	go func() {
		for v.disk() == l {
			select {
			case <-ctx.Done():
				return
			case <-time.After(diskPoll):
			}
		}
		cancel(errors.New("the disk was disconnected"))
	}()
	return use(ctx, health.Disk{ReaderAt: l.file, SectorSize: l.file.PhysicalSectorSize(), Power: l.power})
}

// noStore stands in for a state directory that the daemon does without.
type noStore struct{}

func (noStore) Get(string) ([]byte, error) { return nil, nil }

func (noStore) Put(string, []byte) error { return errors.New("the daemon has no state directory") }
