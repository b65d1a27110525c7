package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/page"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
)

const (
	listenInterval = 5 * time.Second
	// listenPatience bounds what a name server that does not answer adds to the start.
	listenPatience = time.Second
)

// scrapes serves the metrics as soon as their address can be had. No volume waits for that.
type scrapes struct {
	version  string // of the program
	registry *prometheus.Registry
	address  atomic.Pointer[string]
	problem  atomic.Pointer[string]
}

func (s *scrapes) start(address string, web *http.Server, log *slog.Logger) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	tried := make(chan struct{})
	go func() {
		for first := true; ; first = false {
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
			s.note(listener, err)
			if first {
				close(tried)
			}
			if err == nil {
				_ = web.Serve(listener) // it ends with Close
				return
			} else if first {
				log.Warn(*s.problem.Load())
			}
			if await.Pause(ctx, listenInterval) != nil {
				return
			}
		}
	}()
	select {
	case <-tried:
	case <-time.After(listenPatience):
	}
	return func() {
		cancel()
		_ = web.Close()
	}
}

func (s *scrapes) note(listener net.Listener, err error) {
	if err != nil {
		s.problem.Store(new(fmt.Sprintf("there are no metrics yet: %v. No data is at risk. The address is tried again; 'listen' sets another, or 'off'", err)))
		return
	}
	s.address.Store(new(listener.Addr().String()))
	s.problem.Store(nil)
}

// statusPage gets what a scrape gets, and not the status, which names the files that have lost data.
func (d *Daemon) statusPage() http.Handler {
	wakes := func() ([]state.Wake, error) { return nil, nil }
	if d.site.state != nil {
		wakes = state.OpenReadOnly(d.site.stateDir.Path()).Wakes
	}
	return page.New(page.Source{Snapshot: d.snapshot, Wakes: wakes, StateDir: d.site.stateDir.Path()})
}

func orEmpty(text *string) string {
	if text == nil {
		return ""
	}
	return *text
}
