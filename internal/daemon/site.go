package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/config"
	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/state"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// claimPatience outlasts the I/O of a killed daemon, which holds its devices until that has ended.
const claimPatience = 5 * time.Second

var (
	errNoCache   = errors.New("no cache is set up")
	errCacheGone = errors.New("the cache device is missing")
)

// site is a cache device that has been found and claimed, with its state directory.
type site struct {
	ssd    *device.File
	path   string
	header cache.Header
	key    string // see keyOf

	stateDir string
	state    *state.Dir // nil if the directory is not this cache's
	record   *Record    // as it was found; nil if there was none of this cache
	handover *handover
}

type access struct {
	readOnly bool
	patience time.Duration
	// settle makes the state directory this cache's. Otherwise one that is not is left alone.
	settle bool
}

// locate finds the cache that the configuration or its state directory names.
func locate(ctx context.Context, c *config.Config, how access) (*site, error) {
	stateDir := control.Canonical(c.StateDir)
	record, recordErr := ReadRecord(stateDir)
	s, err := findCache(ctx, c.Cache, stateDir, record, recordErr, how)
	if err != nil {
		return nil, err
	}
	s.stateDir = stateDir
	switch entries, _ := os.ReadDir(stateDir); {
	case record != nil && record.ID == s.header.ID:
		s.record = record
	case !how.settle && (record != nil || len(entries) == 0):
		return s, nil
	case record != nil:
		if err := record.refuseTakeover(stateDir, s); err != nil {
			s.close()
			return nil, err
		}
	}
	if s.state = state.Open(stateDir); how.readOnly {
		s.state = state.OpenReadOnly(stateDir)
	}
	return s, nil
}

func findCache(ctx context.Context, given, stateDir string, record *Record, recordErr error, how access) (*site, error) {
	switch {
	case given != "":
		s, err := openSite(ctx, given, how)
		if record != nil && absolute(given) == record.Path && isAbsent(err) {
			return record.find(ctx, stateDir, how)
		}
		return s, err
	case errors.Is(recordErr, fs.ErrPermission):
		return nil, recordErr
	case recordErr != nil:
		return nil, fmt.Errorf("%w. No data is at risk: name the cache device with --cache SSD", recordErr)
	case record == nil:
		return nil, fmt.Errorf("%w in %s. Run 'ssdcached init', or name another directory with --state-dir. "+
			"If the directory was lost, no data is: name the cache device with --cache SSD", errNoCache, stateDir)
	}
	return record.find(ctx, stateDir, how)
}

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENXIO) || errors.Is(err, cache.ErrNoCache)
}

// find opens the record's cache, wherever it is now.
func (r *Record) find(ctx context.Context, stateDir string, how access) (*site, error) {
	cause := r.Path + " does not exist"
	for _, path := range candidates(r.Identity, movedWith(r.Path, r.StateDir, stateDir), r.Path) {
		// A name under /dev may have gone to a sleeping disk, which must not be read to find that out.
		if identity, err := device.IdentityOf(path); err == nil && identity != r.Identity && !isFile(path) {
			cause = path + " is now another device"
			continue
		}
		switch s, err := openSite(ctx, path, how); {
		case err == nil && s.header.ID == r.ID:
			return s, nil
		case err == nil:
			s.close()
			cause = path + " holds another cache"
		case errors.Is(err, cache.ErrNoCache):
			cause = path + " no longer holds a cache"
		case !isAbsent(err):
			return nil, err
		}
	}
	return nil, r.gone(cause)
}

func (r *Record) gone(cause string) error {
	var exposure strings.Builder
	for _, v := range r.Volumes {
		fmt.Fprintf(&exposure, "\n  %s", r.Exposure(v))
	}
	return fmt.Errorf("%w: %s. Without it:%s\nConnect it again, or name its new place with --cache. "+
		"If it is gone for good, 'ssdcached detach --cache-lost' frees the disks", errCacheGone, cause, &exposure)
}

// refuseTakeover keeps a state directory from going to a new cache while its old one needs it.
func (r *Record) refuseTakeover(stateDir string, next *site) error {
	if len(r.Volumes) == 0 || absolute(next.path) == r.Path {
		return nil
	}
	old, err := r.find(context.Background(), stateDir, access{readOnly: true})
	if err == nil {
		old.close()
	} else if errors.Is(err, errCacheGone) && !r.mayBeDirty() {
		return nil
	}
	return fmt.Errorf("the state directory %s belongs to the cache on %s, and %s is another. Nothing was changed. "+
		"Give each cache a --state-dir of its own", stateDir, r.Path, next.path)
}

// candidates lists the places where a device may be, best first.
func candidates(identity string, paths ...string) (list []string) {
	if identity != "" && !strings.HasPrefix(identity, device.FilePrefix) {
		if path, err := device.Find(identity); err == nil {
			paths = append(paths, path)
		}
	}
	for _, path := range paths {
		if path != "" {
			list = append(list, path)
		}
	}
	return list
}

// movedWith gives the file that lies to newAnchor as path lay to oldAnchor, for a directory that was moved or copied whole.
func movedWith(path, oldAnchor, newAnchor string) string {
	relative, err := filepath.Rel(oldAnchor, path)
	if moved := filepath.Join(newAnchor, relative); err == nil && moved != path && isFile(moved) {
		return moved
	}
	return ""
}

func openSite(ctx context.Context, path string, how access) (*site, error) {
	ssd, err := claim(ctx, path, device.Options{ReadOnly: how.readOnly}, how.patience)
	if err != nil {
		return nil, explainCache(path, err)
	}
	s := &site{ssd: ssd, path: absolute(path)}
	if err = s.identify(); err == nil {
		return s, nil
	}
	s.close()
	if errors.Is(err, cache.ErrDamaged) {
		return nil, beyondSalvage(path, err)
	}
	return nil, explainCache(path, err)
}

func (s *site) identify() (err error) {
	if s.header, err = cache.Identify(s.ssd); err == nil {
		s.key = keyOf(s.header.ID, s.ssd)
	}
	return err
}

// keyOf tells a cache from every other on the machine, copies of it included.
func keyOf(id string, ssd *device.File) string {
	identity := ssd.Identity()
	if info, err := os.Stat(ssd.Path()); err == nil && identity == "" && ssd.IsFile() {
		identity = fmt.Sprint(info.Sys().(*syscall.Stat_t).Ino)
	}
	sum := sha256.Sum256([]byte(id + "\x00" + identity))
	return fmt.Sprintf("%x", sum[:12])
}

func claim(ctx context.Context, path string, options device.Options, patience time.Duration) (*device.File, error) {
	options.Exclusive = true
	for deadline := time.Now().Add(patience); ; {
		file, err := device.Open(path, options)
		if !errors.Is(err, device.ErrBusy) || time.Now().After(deadline) || await.Pause(ctx, 50*time.Millisecond) != nil {
			return file, err
		}
	}
}

func (s *site) close() { _ = s.ssd.Close() }

func (s *site) store() cache.Store {
	if s.state == nil {
		return nil
	}
	return s.state.Checkpoint()
}

// inspectOptions show the cache as Open would find it, and let nothing be changed.
func (s *site) inspectOptions() (cache.Options, error) {
	memory, err := s.copyHandover()
	return cache.Options{Store: s.store(), Handover: memory}, err
}

func (s *site) inspect() (cache.Report, error) {
	options, err := s.inspectOptions()
	if err != nil {
		return cache.Report{}, err
	}
	return cache.Inspect(s.ssd, options)
}

// explainCache says of a failure to open a cache whether data is at risk, and what to do.
func explainCache(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, device.ErrBusy):
		return fmt.Errorf("%w. Nothing was changed. If a daemon serves this cache, name its --state-dir", err)
	case errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w. Nothing was changed. Check the cache device's path; 'ssdcached init' makes a new cache", err)
	case errors.Is(err, cache.ErrNoCache):
		return fmt.Errorf("%s: %w. Nothing was changed. Check the path; 'ssdcached init' makes a new cache", path, err)
	case errors.Is(err, cache.ErrTooNew):
		return fmt.Errorf("%s: %w. Nothing was changed, and no data is at risk. Use that version, or drain with it first", path, err)
	case errors.Is(err, cache.ErrDamaged):
		return fmt.Errorf("%s: %w. Nothing was changed, but data that the disks lack is at risk: do not mount them bare. "+
			"'ssdcached check' says what can be saved, and 'ssdcached drain --salvage' saves it", path, err)
	}
	return fmt.Errorf("the cache on %s cannot be used: %w. Data that the disks lack is at risk. Run 'ssdcached check'; "+
		"if the device is failing, copy it with ddrescue and run 'ssdcached drain --cache COPY'", path, err)
}

func beyondSalvage(path string, err error) error {
	return fmt.Errorf("%s: %w, beyond salvage. Nothing was changed, but what the disks lack cannot be found again. "+
		"'ssdcached detach --cache-lost' frees the disks and says what is lost", path, err)
}

// absolute keeps links, as those in /dev/disk/by-id are steadier than what they lead to.
func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}
