package daemon

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// No uevent tells of a file or a partition that has grown.
const growthInterval = 5 * time.Second

// growth has a volume follow its disk to a larger size, and its device follow the volume.
type growth struct {
	v *volume
	// failed is the last growth, if that failed. It is not tried again unasked, as each try may wake the disk.
	failed atomic.Pointer[failedGrowth]
	// lag says why the device is smaller than the volume, or is nil.
	lag atomic.Pointer[string]
}

type failedGrowth struct {
	disk    *connection
	size    int64
	problem string
}

// larger returns the disk and its size, if it has outgrown the volume. It sends the disk nothing.
func (g *growth) larger() (*connection, int64) {
	l, info := g.v.disk(), g.v.engine.Info()
	if l == nil || g.v.now().goal == leave {
		return nil, 0
	}
	size, err := l.file.Length() // checkDisk reports a failure
	if size -= size % int64(info.SectorSize); err != nil || size <= info.Size {
		return nil, 0
	}
	return l, size
}

// due reports a growth that has yet to be tried.
func (g *growth) due() bool {
	l, size := g.larger()
	failed := g.failed.Load()
	return l != nil && (failed == nil || failed.disk != l || failed.size != size)
}

func (g *growth) watch(ctx context.Context) {
	for await.Pause(ctx, growthInterval) == nil {
		if g.due() {
			g.v.look.Raise()
		}
	}
}

// follow fails only if the volume has lost its disk. One that can't grow is served at its old size. The caller holds admin.
func (g *growth) follow(ctx context.Context, try attempt) error {
	v := g.v
	l, size := g.larger()
	if l == nil || try.toDetach || try.unasked && !g.due() {
		return nil
	}
	before := v.engine.Info().Size
	err := v.engine.Grow(ctx, size)
	switch {
	case err != nil && v.disk() != l:
		v.checkDisk()
		return cmp.Or(v.now().why, cache.ErrOffline)
	case err != nil:
		problem := fmt.Sprintf("the disk has grown to %v, but the volume stays at %v: %v. No data is at risk. Run 'ssdcached drain %[4]s' to try again, "+
			"or 'ssdcached detach %[4]s' to use the whole disk without this cache", units.Size(size), units.Size(before), err, v.name)
		g.failed.Store(&failedGrowth{l, size, problem})
		v.d.log.Warn(problem, "volume", v.name)
		return nil
	}
	g.failed.Store(nil)
	v.d.log.Info("the volume has grown with its disk", "volume", v.name, "from", units.Size(before), "to", units.Size(size))
	v.health.Grown()
	l.headWritten.Store(true) // blkid no longer finds what lies at the old end
	g.growDevice(ctx)
	v.followContentsIfUp(ctx)
	return nil
}

// growDevice needs admin, which also keeps the device served until the kernel has answered.
func (g *growth) growDevice(ctx context.Context) {
	v := g.v
	served, size := v.front.served(), v.engine.Info().Size
	if served == nil {
		return
	}
	var lag *string
	if err := served.Grow(ctx, size); err != nil {
		lag = new(fmt.Sprintf("the volume has grown to %v, but %s keeps its old size until it is next made: %v. No data is at risk. "+
			"To use the new size, unmount it, and stop and start the daemon", units.Size(size), served.Address(), err))
		v.d.log.Warn(*lag, "volume", v.name)
	}
	g.lag.Store(lag)
}

// problems also has a growth followed at once, as whoever asks may be waiting for it.
func (g *growth) problems() (problems []string) {
	if g.due() {
		g.v.look.Raise()
	}
	if l, _ := g.larger(); l != nil {
		if failed := g.failed.Load(); failed != nil && failed.disk == l {
			problems = append(problems, failed.problem)
		}
	}
	if lag := g.lag.Load(); lag != nil && g.v.front.served() != nil {
		problems = append(problems, *lag)
	}
	return problems
}
