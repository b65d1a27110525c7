package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/host/systemctl"
)

// briefPrefix is in a directory that only root can write, and that a reboot empties.
const briefPrefix = "/run/ssdcached/brief-"

// brief is what a last daemon needs in order to take over. By then the configuration file may be broken, and the
// state directory unmounted.
type brief struct {
	Cache     string        `json:"cache"`
	StateDir  string        `json:"state_dir"`
	StateID   directoryID   `json:"state_id"`
	KeepDirty bool          `json:"keep_dirty"`
	Volumes   []briefVolume `json:"volumes"`
}

type briefVolume struct {
	Name  string         `json:"name"`
	Owner frontend.Owner `json:"owner"`
}

// briefFile is locked for as long as its daemon lives.
type briefFile struct {
	path string
	mu   sync.Mutex
	file *os.File
}

// openBrief returns nil where no shutdown would use it. The caller has claimed the cache.
func openBrief(cacheKey string) (*briefFile, error) {
	if os.Geteuid() != 0 || !systemctl.Booted() {
		return nil, nil
	}
	path := briefPrefix + cacheKey
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	// Only a look by daemonRuns, or a predecessor on its way out, can be in the way.
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &briefFile{path: path, file: file}, nil
}

// writeBrief comes before a device is made.
func (s *shutdown) writeBrief() {
	d := s.d
	if s.brief == nil {
		return
	}
	s.brief.mu.Lock()
	defer s.brief.mu.Unlock()
	dir := d.site.stateDir.Path()
	w := brief{Cache: absolute(d.site.path), StateDir: dir, StateID: identifyDirectory(dir), KeepDirty: d.config.Load().KeepDirty}
	if d.site.away != nil {
		w.Cache = "" // only the record leads to the stand-in
	}
	if fixed, ok := d.site.stateDir.(fixedStateDir); ok {
		w.StateID = fixed.id
	}
	for _, v := range d.list() {
		w.Volumes = append(w.Volumes, briefVolume{v.name, v.front.owner()})
	}
	text, _ := json.Marshal(w) // plain data
	// In place, as the lock is on the file. A reader stops before what is left of a longer text.
	_, err := s.brief.file.WriteAt(text, 0)
	d.warnIf(err, mayHang)
}

func briefs() []string {
	paths, _ := filepath.Glob(briefPrefix + "*") // the pattern is sound
	return paths
}

func readBrief(path string) (w brief, _ error) {
	file, err := os.Open(path)
	if err != nil {
		return w, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() == 0 {
		return w, nil // its daemon made no device
	}
	if err := json.NewDecoder(file).Decode(&w); err != nil {
		return w, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return w, nil
}

// daemonRuns reports whether a brief's daemon runs. It is also true when that can't be told.
func daemonRuns(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return !errors.Is(err, os.ErrNotExist)
	}
	defer file.Close()
	return unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil
}
