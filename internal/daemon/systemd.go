package daemon

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/ssdcached/ssdcached/internal/base/await"
)

const (
	notifySocket   = "NOTIFY_SOCKET"
	notifyInterval = 10 * time.Second
	extension      = time.Minute
)

// notifier keeps systemd informed. The watchdog depends on no device: a hung disk is no reason to restart the others.
type notifier struct {
	present bool
	close   context.CancelFunc
	steady  atomic.Bool // neither starting nor stopping
	summary atomic.Pointer[func() string]
}

func startNotifier() *notifier {
	ctx, cancel := context.WithCancel(context.Background())
	n := &notifier{present: os.Getenv(notifySocket) != "", close: cancel}
	if !n.present {
		return n
	}
	if limit, err := systemd.SdWatchdogEnabled(false); err == nil && limit > 0 {
		go func() {
			for notify(systemd.SdNotifyWatchdog); await.Pause(ctx, limit/3) == nil; {
				notify(systemd.SdNotifyWatchdog)
			}
		}()
	}
	go func() {
		for said := ""; await.Pause(ctx, notifyInterval) == nil; {
			if !n.steady.Load() {
				extendTimeout()
			}
			if summary := n.summary.Load(); summary != nil {
				if line := (*summary)(); line != said {
					said = line
					notify("STATUS=" + line)
				}
			}
		}
	}()
	extendTimeout()
	return n
}

// notify has nobody to tell of a failure.
func notify(message string) { _, _ = systemd.SdNotify(false, message) }

// extendTimeout needs no proof of progress, as a stop that makes none ends by itself.
func extendTimeout() { notify(fmt.Sprint("EXTEND_TIMEOUT_USEC=", extension.Microseconds())) }

func (n *notifier) ready(summary func() string) {
	n.steady.Store(true)
	n.summary.Store(&summary)
	notify(systemd.SdNotifyReady + "\nSTATUS=" + summary())
}

func (n *notifier) stopping() {
	n.steady.Store(false)
	notify(systemd.SdNotifyStopping)
	extendTimeout()
}

// RecordedCache gives the path of a state directory's cache, unless another is configured that has not been replaced. It looks at no device.
func RecordedCache(stateDir, configured string) string {
	if r, _ := hostStateDir(stateDir).Read(); r != nil && (configured == "" || r.Succession.names(absolute(configured))) {
		return r.Path
	}
	return configured
}
