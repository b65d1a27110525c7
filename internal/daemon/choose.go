package daemon

import (
	"context"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/daemon/nbd"
	"github.com/ssdcached/ssdcached/internal/host/reclaim"
	"github.com/ssdcached/ssdcached/internal/host/udev"
)

// chooseKernel returns what will make the block devices, or nil if the volumes are to be served on a socket.
func chooseKernel(ctx context.Context, options Options) (*frontend.Kernel, error) {
	if options.Config.NBD != "" {
		return nil, nil
	}
	kernel := frontend.NewKernel(udev.New(control.Canonical(options.Config.StateDir)), options.Log)
	return kernel, kernel.Prepare(ctx)
}

// useFrontend takes what chooseKernel returned, and readies the process for it.
func (d *Daemon) useFrontend(kernel *frontend.Kernel) {
	unguarded := reclaim.Guard()
	if kernel == nil {
		d.socket.server, d.socket.path = nbd.NewServer(d.log, d.cache.Header().FirstName), absolute(d.config.Load().NBD)
		d.frontend = &frontend.NBD{Server: d.socket.server, Socket: d.socket.path}
		return
	}
	d.frontend = kernel
	d.warnIf(unguarded, "a volume that is mounted on this machine may hang when memory runs out")
	if kernel.NoUblk != nil {
		d.log.Info("the volumes are served as the kernel's NBD devices", "reason", kernel.NoUblk)
	}
}
