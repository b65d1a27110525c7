package daemon

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

const (
	// askInterval spaces out the questions about a volume's misses.
	askInterval = time.Second
	// mostSecret bounds the paths that are kept in memory alone.
	mostSecret = 1000
	// namedLate is how many wakes may follow one before its name has come.
	namedLate = 4
)

// wakes logs a volume's wakes, and asks the watcher which files the disk is needed for.
type wakes struct {
	v *volume

	logging sync.Mutex   // held to change and log one of the latest
	latest  []state.Wake // guarded by logging

	mu                   sync.Mutex
	unasked              *watcher.Question
	byRead               bool      // the wake of that question
	asked, read, written time.Time // when the last question went, and the last of those requests ended
}

// woke is called as a wake begins, and again once it is over.
func (w *wakes) woke(wake spindown.Wake) {
	v := w.v
	if wake.Up == 0 && wake.Length > 0 {
		w.mu.Lock()
		w.unasked = &watcher.Question{Volume: v.name, Offset: wake.Offset, Wake: wake.Time}
		if w.byRead = wake.Reason == "read-miss"; w.read.After(wake.Time) || !w.byRead && w.written.After(wake.Time) {
			w.ask(w.unasked)
		}
		w.mu.Unlock()
	}
	w.logging.Lock()
	defer w.logging.Unlock()
	if i := w.find(wake.Time); i >= 0 {
		w.latest[i].Awake = wake.Up
	} else {
		w.latest = append(w.latest[max(len(w.latest)-namedLate, 0):], state.Wake{
			Time: wake.Time, Volume: v.name, Reason: wake.Reason, Offset: wake.Offset, Length: wake.Length, Asleep: wake.Asleep, Awake: wake.Up,
		})
	}
	w.log(w.latest[w.find(wake.Time)])
	v.d.keeper.saveCounters(false) // with the spin-up budget, which a crash must not reset
}

func (w *wakes) find(at time.Time) int {
	return slices.IndexFunc(w.latest, func(wake state.Wake) bool { return wake.Time.Equal(at) })
}

func (w *wakes) log(wake state.Wake) {
	if d := w.v.d; d.site.state != nil {
		_ = d.keeper.noteState(d.site.state.LogWake(wake))
	}
}

// neededDisk hears of the last miss, or failing that the last write. The kernel tells of a read only once it is over.
func (w *wakes) neededDisk(r cache.Request) {
	v := w.v
	w.mu.Lock()
	defer w.mu.Unlock()
	if r.Write {
		w.written = time.Now()
	} else {
		w.read = time.Now()
	}
	if w.unasked != nil && (!r.Write || !w.byRead) {
		w.ask(w.unasked)
	} else if !r.Write && !r.Meta && time.Since(w.asked) >= askInterval && !v.engine.Hints().Foresees(r.Offset) {
		w.ask(&watcher.Question{Volume: v.name, Offset: r.Offset})
	}
}

// ask needs mu, and never blocks.
func (w *wakes) ask(question *watcher.Question) {
	w.unasked, w.asked = nil, time.Now()
	select {
	case w.v.d.files.questions <- *question:
	default:
	}
}

// name keeps the path of an encrypted filesystem out of the state directory, which may not be encrypted.
func (w *wakes) name(at time.Time, cause watcher.Cause) {
	v, f := w.v, &w.v.d.files
	if cause.Secret || v.mayBeEncryptedBelow() {
		f.mu.Lock()
		f.secret = append(f.secret[max(len(f.secret)-mostSecret, 0):], NamedWake{at, v.name, cause.Path})
		f.mu.Unlock()
		cause.Path = ""
	}
	w.logging.Lock()
	defer w.logging.Unlock()
	if i := w.find(at); i >= 0 && !v.now().over() {
		w.latest[i].Path, w.latest[i].Process, w.latest[i].PID = cause.Path, cause.Process, cause.PID
		w.log(w.latest[i])
	}
}

func (v *volume) mayBeEncryptedBelow() bool {
	below, err := v.d.site.devices.Encrypted(v.engine.Info().Path)
	return below.Any || err != nil
}

// forgetPaths follows a detach.
func (w *wakes) forgetPaths() {
	w.logging.Lock()
	defer w.logging.Unlock()
	if d := w.v.d; d.site.state != nil {
		d.warnIf(d.site.state.ForgetPaths(w.v.name), "the wake log still names files of the volume")
	}
}

// NamedWake gives the path of a wake whose log has none.
type NamedWake struct {
	Time         time.Time
	Volume, Path string
}

// SecretPaths lists the paths of wakes on encrypted filesystems, which only the running daemon knows.
func SecretPaths(ctx context.Context, stateDir string) ([]NamedWake, error) {
	return secretCall.method.Call(ctx, stateDir, control.None{}, nil)
}

var secretCall = live("secret-paths", func(d *Daemon, _ context.Context, _ control.None, _ func(control.None)) ([]NamedWake, error) {
	d.files.mu.Lock()
	defer d.files.mu.Unlock()
	return append([]NamedWake{}, d.files.secret...), nil
})
