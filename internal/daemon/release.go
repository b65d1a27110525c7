package daemon

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/host/users"
)

const (
	// lastWritesDelay lets an unmount or a partitioning tool make its last writes.
	lastWritesDelay = time.Second
	// No event tells of an unmount in another namespace, or of a ZFS export.
	holderInterval = 5 * time.Second
)

// usage follows what a volume's users do with it.
type usage struct {
	v       *volume
	changed await.Signal
	// held says that it has been mounted, or used by a client that said goodbye, since it was last found released.
	held atomic.Bool
	heads
}

// wrote neither blocks nor allocates.
func (u *usage) wrote(offset, length int64, meta bool) {
	if u.touch(offset, length) || meta && !u.held.Load() && !u.held.Swap(true) {
		u.changed.Raise()
	}
}

func (u *usage) clientLeft() {
	u.held.Store(true)
	u.changed.Raise()
}

func (d *Daemon) followMounts() {
	d.warnIf(users.WatchMounts(d.life, func() {
		for _, v := range d.list() {
			v.usage.mounted() // before it can be unmounted again
			v.usage.changed.Raise()
		}
	}), "mounts cannot be watched, so an unmount is noticed later")
}

// follow writes back at once what a user would expect on the disk, and finds the volume's pools.
func (u *usage) follow(ctx context.Context) {
	v := u.v
	probed, mounted := time.Time{}, false
	for {
		var again <-chan time.Time
		if u.held.Load() && !mounted && v.engine.Usage().DirtyBytes > 0 || u.poolsTouched.Load() && !mounted {
			again = time.After(holderInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-u.changed:
			u.joinPools(u.stackedPools())
		case <-again:
		}
		if await.Pause(ctx, lastWritesDelay) != nil {
			return
		}
		// The kernel knows the pools of what is mounted.
		if mounted = u.mounted(); !mounted && time.Since(probed) >= holderInterval && u.poolsTouched.Swap(false) {
			probed = time.Now()
			u.findCachedPools(ctx)
		}
		if u.headerChanged() {
			v.engine.WriteBackSoon("header")
		}
		if !mounted && u.released() && !v.d.config.Load().KeepDirty {
			v.engine.WriteBackSoon("unmount")
		}
	}
}

// mounted is false if that can't be told, which at worst brings on a write-back.
func (u *usage) mounted() (mounted bool) {
	v := u.v
	if block, ok := v.front.served().(frontend.Unmarked); ok && block.MountedAnywhere() {
		u.held.Store(true)
	}
	if block, ok := v.front.served().(frontend.Block); ok {
		if mounted, _ = block.Mounted(); mounted {
			u.held.Store(true)
		}
	}
	return mounted
}

// released reports, once, that the volume's last holder has let go.
func (u *usage) released() bool {
	v := u.v
	served := v.front.served()
	if served == nil || !u.held.Load() {
		return false
	}
	stillHeld := served.InUse
	if block, ok := served.(frontend.Block); ok {
		stillHeld = block.Claimed
	}
	// The trial could get in a new mount's way, so it is made only if there is something to write back.
	if v.engine.Standing().AsOf.IsZero() && v.engine.Usage().DirtyBytes == 0 {
		return u.held.Swap(false)
	}
	held, _ := stillHeld()
	return !held && u.held.Swap(false)
}
