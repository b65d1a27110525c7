package frontend

import (
	"context"
	"net/url"
	"sync"

	"github.com/ssdcached/ssdcached/internal/daemon/nbd"
)

// NBD offers volumes as the exports of a server.
type NBD struct {
	Server *nbd.Server
	// Socket is absolute.
	Socket string

	held sync.Map // by name, the relays that wait for their volumes
}

// Resumes is false: a client's connection ends with the daemon.
func (*NBD) Resumes() bool { return false }

// Offer adds an export, or lets one that is held go on.
func (n *NBD) Offer(_ context.Context, v Volume) (Device, error) {
	if held, ok := n.held.LoadAndDelete(v.Name); ok {
		r := held.(*relay)
		r.resume(&v)
		return export{n, v.Name, r}, nil
	}
	r := new(relay)
	r.to.Store(&v)
	if err := n.Server.Add(nbd.Export{Name: v.Name, Size: v.Size, SectorSize: v.SectorSize, Backend: r, Admit: r.admit, OnGoodbye: r.goodbye}); err != nil {
		return nil, err
	}
	return export{n, v.Name, r}, nil
}

type export struct {
	*NBD
	name  string
	relay *relay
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
