package frontend

import (
	"context"
	"net/url"

	"github.com/ssdcached/ssdcached/internal/daemon/nbd"
)

// NBD offers volumes as the exports of a server.
type NBD struct {
	Server *nbd.Server
	// Socket is absolute.
	Socket string
}

// Resumes is false: a client's connection ends with the daemon.
func (NBD) Resumes() bool { return false }

// Offer adds an export.
func (n NBD) Offer(_ context.Context, v Volume) (Device, error) {
	if err := n.Server.Add(nbd.Export{Name: v.Name, Size: v.Size, SectorSize: v.SectorSize, Backend: v.Requests, Admit: v.Admit, OnGoodbye: v.OnGoodbye}); err != nil {
		return nil, err
	}
	return export{n, v.Name}, nil
}

type export struct {
	NBD
	name string
}

func (e export) Address() string {
	return "nbd+unix:///" + e.name + "?socket=" + (&url.URL{Path: e.Socket}).EscapedPath()
}

func (e export) Number() int          { return -1 }
func (e export) Reprobe() error       { return nil }
func (e export) InUse() (bool, error) { return e.Server.Clients(e.name) > 0, nil }

func (e export) Grow(_ context.Context, size int64) error {
	e.Server.Grow(e.name, size)
	return nil
}

func (e export) Withdraw(ctx context.Context) error {
	if e.Server.Clients(e.name) > 0 {
		return ErrInUse
	}
	return e.Leave(ctx)
}

func (e export) Leave(context.Context) error {
	e.Server.Remove(e.name)
	return nil
}
