package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/drive"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

var (
	errNoCache   = errors.New("no cache is set up")
	errCacheGone = errors.New("the cache device is missing")
)

// site is a cache device that has been found and claimed, with its state directory.
type site struct {
	*system
	ssd    storage
	path   string
	header cache.Header // as it was found
	key    string       // see keyOf

	record *Record     // as it was found, even if of another cache; or nil
	state  stateValues // nil if the directory is not this cache's
	store  cache.Store // likewise
	away   *absence    // nil unless this is a stand-in

	// Through these, volumes that share a drive know of each other.
	rack  spindown.Rack
	peers drive.Peers
}

type access struct {
	readOnly bool
	patience time.Duration
	// takeOver makes the state directory this cache's. Otherwise one that is not is left alone.
	takeOver bool
}

// locate finds the cache that the configuration or its state directory names.
func locate(ctx context.Context, options Options, how access) (*site, error) {
	sys := options.system()
	record, recordErr := sys.stateDir.Read()
	given := options.cachePath()
	if given != options.Config.Cache {
		options.Log.Warn("the cache is not on the device that the configuration or --cache names, which is passed over", "named", options.Config.Cache, "cache", given)
	}
	s, err := sys.findCache(ctx, given, record, recordErr, how)
	if err != nil {
		return nil, err
	}
	s.record = record
	switch {
	case record != nil && record.ID == s.header.ID:
	case !how.takeOver && (record != nil || sys.stateDir.Empty()):
		return s, nil
	case record != nil:
		if err := s.refuseTakeover(); err != nil {
			s.close()
			return nil, err
		}
	}
	s.state, s.store = sys.stateDir.Open(how.readOnly)
	return s, nil
}

func (sys *system) findCache(ctx context.Context, given string, record *Record, recordErr error, how access) (*site, error) {
	switch {
	case given != "":
		s, err := sys.openSite(ctx, given, how)
		if err == nil && record != nil && record.supersedes(s.header) {
			s.close()
			s, err = nil, explainCache(given, cache.ReplacedError{By: record.Path})
		}
		moved := err == nil && record != nil && s.header.ID != record.ID || isAbsent(err) || errors.Is(err, cache.ErrNoCache)
		if record == nil || absolute(given) != record.Path || !moved {
			return s, err
		}
		// A path is only where to look first.
		path, missing := sys.findRecorded(record)
		if s != nil && errors.Is(missing, errCacheGone) {
			return s, nil
		} else if s != nil {
			s.close()
		}
		if missing != nil {
			return nil, missing
		}
		return sys.openSite(ctx, path, how)
	case errors.Is(recordErr, fs.ErrPermission):
		return nil, recordErr
	case recordErr != nil:
		return nil, fmt.Errorf("%w. No data is at risk: name the cache device with --cache SSD", recordErr)
	case record == nil:
		return nil, fmt.Errorf("%w in %s. Run 'ssdcached init', or name another directory with --state-dir. "+
			"If the directory was lost, no data is: name the cache device with --cache SSD", errNoCache, sys.stateDir.Path())
	}
	path, err := sys.findRecorded(record)
	if err != nil {
		return nil, err
	}
	return sys.openSite(ctx, path, how)
}

// findRecorded says where the record's cache is now, or failing that an earlier copy of it. It claims nothing.
func (sys *system) findRecorded(r *Record) (string, error) {
	var fits func(device.Facts) bool
	if !wasFile(r.Identity, r.Path) {
		fits = func(facts device.Facts) bool {
			return facts.Name != "" && facts.Name == r.Identity || facts.Size == r.DeviceBytes
		}
	}
	found, failure := sys.lookFor([]string{movedWith(r.Path, r.StateDir, sys.stateDir.Path()), r.Path}, fits)
	named := func(facts device.Facts) bool {
		return facts.File || facts.Name == r.Identity && (facts.Trust != device.NoName || facts.Path == r.Path)
	}
	// The others may be sleeping disks, which are read only as a last resort.
	slices.SortStableFunc(found, func(a, b device.Facts) int { return trueFirst(named(a), named(b)) })
	cause, earlier := r.Path+" does not exist", ""
	for _, facts := range found {
		if !named(facts) && facts.Path == r.Path {
			cause = facts.Path + " is now another device"
		}
		if !named(facts) && !fits(facts) {
			continue
		}
		switch header, err := sys.peek(facts.Path); {
		case err == nil && r.supersedes(header):
			if facts.Path == r.Path {
				cause = facts.Path + " holds a cache that was replaced"
			}
		case err == nil && header.ID == r.ID && r.standing(header, r.mayBeDirty()) == identity.Latest:
			return facts.Path, nil
		case err == nil && header.ID == r.ID:
			earlier = facts.Path
		case !named(facts):
		case err == nil:
			cause = facts.Path + " holds another cache"
		case errors.Is(err, cache.ErrNoCache):
			cause = facts.Path + " no longer holds a cache"
		case !isAbsent(err):
			failure = errors.Join(failure, explainHeader(facts.Path, err))
		}
	}
	switch {
	case failure != nil:
		return "", failure
	case earlier != "":
		return earlier, nil
	}
	return "", sys.cacheGone(r, cause)
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func (sys *system) peek(path string) (cache.Header, error) {
	ssd, err := sys.devices.Open(path, device.Options{ReadOnly: true})
	if err != nil {
		return cache.Header{}, err
	}
	defer ssd.Close()
	return cache.Identify(ssd)
}

// refuseTakeover keeps a state directory from going to a new cache while its old one needs it.
func (s *site) refuseTakeover() error {
	r := s.record
	path, err := s.findRecorded(r)
	evidence := identity.Cache{ID: identity.Differs, MayBeDirty: r.mayBeDirty(), Needed: len(r.Volumes) > 0 && !errors.Is(err, errCacheGone)}
	switch {
	case evidence.Judge().MayReplace:
		return nil
	case err != nil:
		return fmt.Errorf("%s is not the cache that the state directory %s belongs to. Nothing was changed: %w", s.path, s.stateDir.Path(), err)
	}
	return message.Refuse("the state directory %s belongs to the cache on %s, and %s is another", s.stateDir.Path(), path, s.path).
		Next("Give each cache a --state-dir of its own")
}

// standing says whether this cache is the last that the state directory knows to have served a disk.
func (s *site) standing(info cache.VolumeInfo) identity.Standing {
	r := s.record
	if r == nil || info.Notes[noteOverruled] == r.token() {
		return identity.Latest
	}
	i := slices.IndexFunc(r.Volumes, func(v RecordedVolume) bool {
		return r.ID == s.header.ID && v.ID == info.ID || v.Identity == info.Identity && (v.Identity != "" || v.Path == info.Path)
	})
	if i < 0 && r.ID != s.header.ID {
		return identity.Latest
	}
	return r.standing(s.header, i >= 0 && r.mayLack(r.Volumes[i]))
}

// rewound reports whether the cache is an earlier copy of the one on record.
func (s *site) rewound() bool {
	return s.record != nil && s.record.ID == s.header.ID && s.record.standing(s.header, false) != identity.Latest
}

// laterDisk names the disk that a later copy of the cache has had for a volume, if the record knows of one.
func (s *site) laterDisk(volume int) string {
	if s.rewound() {
		if i := slices.IndexFunc(s.record.Volumes, func(v RecordedVolume) bool { return v.ID == volume }); i >= 0 {
			return s.record.Volumes[i].Identity
		}
	}
	return ""
}

// isCopy reports whether the record is of this cache, on another device or in another file.
func (s *site) isCopy() bool {
	return s.record != nil && s.record.ID == s.header.ID && s.record.Key != s.key
}

// originalIsPresent is also true when that can't be told.
func (s *site) originalIsPresent() bool {
	return s.isCopy() && !s.isGone(s.record.Path, func(ssd device.Facts) bool { return keyOf(s.header.ID, ssd.Name, ssd.Path) == s.record.Key })
}

func (sys *system) isGone(path string, isOriginal func(device.Facts) bool) bool {
	facts, err := sys.devices.Look(path)
	return isAbsent(err) || err == nil && !isOriginal(facts)
}

// missesOriginalsLog reports a daemon that was killed in this boot, and whose log is of no use to a
// copy of its cache: the copy may be older than the writes that the log points at.
func (s *site) missesOriginalsLog() bool {
	if !s.isCopy() || s.header.Life.Stopped || s.record.Mark.Session != s.header.Life.Session {
		return false
	}
	log, err := s.logs.Copy(s.record.Key, s.record.Path)
	return log != nil || err != nil
}

// rewoundInSession reports a copy that was taken as the daemon ran, and which its checkpoint and log have outlived.
func (s *site) rewoundInSession() bool {
	return s.rewound() && s.record.Mark.Session == s.header.Life.Session
}

func (sys *system) openSite(ctx context.Context, path string, how access) (*site, error) {
	ssd, err := sys.claim(ctx, path, device.Options{ReadOnly: how.readOnly}, how.patience)
	if err != nil {
		return nil, explainCache(path, err)
	}
	s := &site{system: sys, ssd: ssd, path: absolute(path)}
	if err = s.identify(); err != nil {
		s.close()
		return nil, explainHeader(path, err)
	}
	return s, nil
}

func (s *site) identify() (err error) {
	if s.header, err = cache.Identify(s.ssd); err == nil {
		s.key = keyOf(s.header.ID, s.ssd.Identity(), s.ssd.Path())
	}
	return err
}

// keyOf tells a cache from every other on the machine, copies of it included. It names what a
// daemon leaves for the next, which may be of another release, so it must not change.
func keyOf(id, name, path string) string {
	if strings.HasPrefix(name, device.MapperPrefix) {
		name = ""
	} else if name == "" {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			name = fmt.Sprint(info.Sys().(*syscall.Stat_t).Ino)
		}
	}
	sum := sha256.Sum256([]byte(id + "\x00" + name))
	return fmt.Sprintf("%x", sum[:12])
}

func (s *site) close() { _ = s.ssd.Close() }

// inspectOptions show the cache as Open would find it, and let nothing be changed.
func (s *site) inspectOptions() (cache.Options, error) {
	memory, err := s.logs.Copy(s.key, s.path)
	return cache.Options{Store: s.store, Handover: memory, Rewound: s.rewoundInSession()}, err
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
		return message.Refuse("%w", err).Next("If a daemon serves this cache, name its --state-dir")
	case errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, fs.ErrNotExist):
		return message.Refuse("%w", err).Next("Check the cache device's path; 'ssdcached init' makes a new cache")
	case errors.As(err, new(cache.ReplacedError)):
		return message.Refuse("%s: %w", path, err).Next("No data is at risk: name that one")
	case errors.Is(err, cache.ErrNoCache):
		return message.Refuse("%s: %w", path, err).Next("Check the path; 'ssdcached init' makes a new cache")
	case errors.Is(err, cache.ErrTooNew):
		return fmt.Errorf("%s: %w. Nothing was changed, and no data is at risk. Use that version, or drain with it first", path, err)
	case errors.Is(err, cache.ErrDamaged):
		return fmt.Errorf("%s: %w. Nothing was changed, but data that the disks lack is at risk: do not mount them bare. "+
			"'ssdcached check' says what can be saved, and 'ssdcached drain --salvage' saves it", path, err)
	}
	return fmt.Errorf("the cache on %s cannot be used: %w. Data that the disks lack is at risk. Run 'ssdcached check'; "+
		"if the device is failing, copy it with ddrescue and run 'ssdcached drain --cache COPY'", path, err)
}

// explainHeader is explainCache for a failure that salvage can't get past.
func explainHeader(path string, err error) error {
	if !errors.Is(err, cache.ErrDamaged) {
		return explainCache(path, err)
	}
	return fmt.Errorf("%s: %w, beyond salvage. Nothing was changed, but what the disks lack cannot be found again. "+
		"'ssdcached detach --cache-lost' frees the disks and says what is lost", path, err)
}
