package daemon

import (
	"context"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
	"github.com/ssdcached/ssdcached/pkg/cache"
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

func TestAPinKeepsItsSetsWhileSomeFilesCannotBeLookedAt(t *testing.T) {
	onBench(t, func(b *bench) {
		d, err := b.serve(b.options(""))
		b.must(err)
		pins, set := &d.named("v").pins, d.site.header.SetSize
		b.must(pins.change(func([]Pin) []Pin { return []Pin{{Name: "/srv/covers", Sets: [][2]int64{{0, set}}}} }))
		for _, step := range []struct {
			partial bool
			want    int64
		}{{true, 2 * set}, {false, set}} {
			pins.move("/srv/covers", []cache.Range{{Offset: 2 * set, Length: block}}, step.partial)
			if got := describePins(d.list())[0].CacheBytes; got != step.want {
				b.Errorf("%+v: the pin takes %d bytes", step, got)
			}
		}
		b.must(d.end(keepDirty))
	})
}
