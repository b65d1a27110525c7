package daemon

import (
	"context"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
)

func TestARefusedLeaseKeepsNoDiskUp(t *testing.T) {
	onBench(t, func(b *bench) {
		d, err := b.serve(b.options(""))
		b.must(err)
		b.attachAs(d, "w", "/dev/sdb")
		b.set(d, config.Overrides{"idle": "30m", "max-spin-ups": "0"}, "v")
		b.set(d, config.Overrides{"idle": "1m"}, "w")
		for range 6 {
			time.Sleep(10 * time.Minute)
			_, err := leaseCall.work(d, context.Background(), watcher.Lease{Volumes: []string{"v", "w"}}, func(control.None) { b.Error("a sleeping disk was leased") })
			b.must(err)
		}
		if state := d.status().Volumes[0].Power.State; state != "standby" {
			b.Errorf("the other disk is %s", state)
		}
		b.must(d.end(keepDirty))
	})
}
