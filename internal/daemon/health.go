package daemon

import (
	"context"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/state"
)

func (d *Daemon) healthStore() diskmodel.Store {
	if d.site.state == nil {
		return state.OpenReadOnly(d.site.stateDir)
	}
	return d.site.state
}

func (d *Daemon) served() (list []health.Served) {
	for _, v := range d.list() {
		list = append(list, health.Served{Monitor: v.health, Device: v.servedAt(), WithDisk: v.lendDisk})
	}
	return list
}

// lendDisk runs use while the disk stays connected, and ends its context when the disk must go.
func (v *volume) lendDisk(ctx context.Context, use func(context.Context, health.Disk) error) error {
	l := v.link.Load()
	if l == nil {
		return fmt.Errorf("the disk of volume %s is not connected. See 'ssdcached status'", v.name)
	}
	l.lent.RLock()
	defer l.lent.RUnlock()
	if l.life.Err() != nil {
		return errors.New("the disk is being disconnected")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.life, cancel)()
	return use(ctx, health.Disk{ReaderAt: l.file, SectorSize: l.file.PhysicalSectorSize(), Power: l.power})
}
