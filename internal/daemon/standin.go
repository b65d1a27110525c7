package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// While an SSD that held nothing dirty is away, a stand-in serves its volumes: a small cache in the
// state directory that holds no data. It watches the disks as any cache does, so a kill or a power cut
// needs no person. homecoming.go has the SSD's return.

const (
	// A service starts before every device has been found.
	ssdPatienceAtBoot = 20 * time.Second
	ssdPatience       = 2 * time.Second
)

// The values of notePassed.
const (
	passedSurely = "yes"
	passedMaybe  = "maybe" // by an earlier stand-in, which is lost
)

// absence is the SSD that a site stands in for.
type absence struct {
	*Record
	path string                 // as the user knows it
	news atomic.Pointer[string] // of its return
}

func (sys *system) standInPath() string { return filepath.Join(sys.stateDir.Path(), standInName) }
func standInLog(key string) string      { return key + "-stand-in" }

// logKey names the handover log. A stand-in has the SSD's devices, but a log of its own.
func (s *site) logKey() string {
	if s.away != nil {
		return standInLog(s.key)
	}
	return s.key
}

func isAway(err error) bool {
	return errors.Is(err, errCacheGone) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENODEV) || errors.Is(err, syscall.ENOMEDIUM)
}

// locateToServe finds the cache, or a stand-in if the record shows that the disks lack nothing.
func locateToServe(ctx context.Context, options Options, isService bool) (*site, error) {
	sys, deadline := options.system(), time.Now().Add(ssdPatience)
	if isService {
		deadline = time.Now().Add(ssdPatienceAtBoot)
	}
	for {
		s, missing := locate(ctx, options, access{patience: claimPatience, takeOver: true})
		if missing == nil {
			return s, nil
		}
		away := sys.harmlessAbsence(options.cachePath(), missing)
		if away == nil {
			return nil, missing
		}
		// Mounts may be waiting for a stand-in that has served before.
		if away.StoodIn || time.Now().After(deadline) {
			s, err := sys.standIn(ctx, away)
			if err != nil {
				return nil, fmt.Errorf("the disks can't be served without their cache, as the state directory can't note that: %w. Nothing was changed: %w", err, missing)
			}
			return s, nil
		}
		if err := await.Pause(ctx, time.Second/2); err != nil {
			return nil, missing
		}
	}
}

// harmlessAbsence returns nil unless the failure is only that the recorded cache, which was drained, is away.
func (sys *system) harmlessAbsence(given string, failure error) *absence {
	r, _ := sys.stateDir.Read() // without one, nothing says that the disks are complete
	if r == nil || r.Drained == nil || r.Drained.ID != r.ID || r.mayBeDirty() {
		return nil
	}
	path := absolute(cmp.Or(given, r.Path))
	if path == movedWith(r.Path, r.StateDir, sys.stateDir.Path()) && isAbsent(failure) {
		_, failure = sys.findRecorded(r)
	} else if path != r.Path {
		return nil
	}
	if !isAway(failure) {
		return nil
	}
	return &absence{Record: r, path: path}
}

// standIn goes on with the stand-in for this absence, or makes one.
func (sys *system) standIn(ctx context.Context, away *absence) (*site, error) {
	s := &site{system: sys, path: sys.standInPath(), key: away.Key, away: away}
	if err := s.resumeStandIn(ctx); errors.Is(err, device.ErrBusy) {
		return nil, err
	} else if err != nil {
		if err := s.makeStandIn(ctx); err != nil {
			return nil, err
		}
	}
	if !away.StoodIn {
		away.StoodIn = true
		if err := sys.stateDir.Write(away.Record); err != nil {
			s.close()
			return nil, err
		}
	}
	s.state, _ = sys.stateDir.Open(false) // the checkpoint is the SSD's
	return s, nil
}

// resumeStandIn fails unless a sound stand-in is there that was made from this record.
func (s *site) resumeStandIn(ctx context.Context) (err error) {
	if s.ssd, err = s.claim(ctx, s.path, device.Options{}, claimPatience); err != nil {
		return err
	}
	report, err := cache.Inspect(s.ssd, cache.Options{})
	madeFromAnother := func(v cache.VolumeInfo) bool { return v.Notes[noteStandIn] != s.away.token() }
	if s.header = report.Header; err != nil || s.header.ID != s.away.ID || slices.ContainsFunc(s.header.Volumes, madeFromAnother) {
		s.close()
		return cmp.Or(err, cache.ErrNoCache)
	}
	return nil
}

func (s *site) makeStandIn(ctx context.Context) error {
	outline := *s.away.Drained
	outline.Volumes = slices.Clone(outline.Volumes)
	for i, v := range outline.Volumes {
		notes := map[string]string{}
		maps.Copy(notes, v.Notes)
		if notes[noteStandIn] = s.away.token(); s.away.StoodIn {
			notes[notePassed] = passedMaybe
		}
		outline.Volumes[i].Notes = notes
	}
	size, err := outline.StandInSize()
	if err != nil {
		return err
	}
	// What has the name may be a link to someone's file.
	if err := s.stateDir.RemoveStandIn(); err != nil && !isAbsent(err) {
		return err
	}
	s.logs.Remove(s.logKey(), s.path)
	if _, err := s.devices.Preallocate(s.path, size+spareBlock); err != nil {
		return err
	}
	if s.ssd, err = s.claim(ctx, s.path, device.Options{}, claimPatience); err != nil {
		return err
	}
	if err = outline.FormatStandIn(s.ssd); err == nil {
		s.header, err = cache.Identify(s.ssd)
	}
	if err != nil {
		s.close()
	}
	return err
}

// besideState is where a volume's disk file would be, had it been moved or copied with the state directory.
func (s *site) besideState(volumeID int) string {
	for _, v := range s.away.Volumes {
		if v.ID == volumeID {
			return movedWith(v.Path, s.away.StateDir, s.stateDir.Path())
		}
	}
	return ""
}

// unproven reports a volume of a stand-in whose disk has yet to bear the record out. Until it has, the
// record may be an old one, and the SSD may hold anything.
func (v *volume) unproven() bool {
	return v.d.site.away != nil && v.engine.Info().Notes[notePassed] != passedSurely
}

// beginPassing must succeed before a stand-in serves a disk.
func (v *volume) beginPassing() error {
	if v.d.site.away == nil {
		return nil
	}
	if err := v.note(notePassed, passedSurely); err != nil || v.d.cache.Stats().Degraded {
		return fmt.Errorf("the state directory can't note that the SSD's copies go stale: %w", cmp.Or(err, cache.ErrCacheFailed))
	}
	return nil
}

func (a *absence) refusal(volume string, found candidate) string {
	if found.twin != "" {
		return fmt.Sprintf("volume %s: its cache on %s is missing, and %s and %s could each be its disk. Nothing was written to them. "+
			"Name the one that is: 'ssdcached serve --backing DISK --clone'", volume, a.path, found.Path, found.twin)
	}
	return fmt.Sprintf("volume %s: its cache on %s is missing, and %s is not the disk as it was left at the last stop on record, %s. "+
		"So the cache may hold data that it lacks. Nothing was written to it. Connect the cache again; if that is gone for good, run 'ssdcached detach --cache-lost'",
		volume, a.path, found.Path, when(a.Saved))
}

// absenceProblem is what status says of the SSD.
func (d *Daemon) absenceProblem() string {
	away, risk := d.site.away, "It held nothing that they lack, and no data is at risk"
	if news := away.news.Load(); news != nil {
		return *news
	}
	if slices.ContainsFunc(d.list(), func(v *volume) bool { return v.unproven() && v.now().stage == refused }) {
		risk = "It may hold data that a refused disk lacks"
	}
	return fmt.Sprintf("the cache device %s is missing, so requests go straight to the disks. %s. "+
		"Connect it and restart the daemon; if it is gone for good, move to another with 'ssdcached replace-cache --cache SSD'", away.path, risk)
}

// missingSSD is absenceProblem for a stopped daemon. It opens no device.
func (sys *system) missingSSD() (problems []string) {
	r, _ := sys.stateDir.Read() // status tells of a damaged one
	if r == nil {
		return nil
	}
	places := []string{sys.placeOf(r.Identity, r.Path), movedWith(r.Path, r.StateDir, sys.stateDir.Path())}
	if found, err := sys.lookFor(places, nil); len(found) > 0 || err != nil {
		return nil
	}
	return []string{fmt.Sprintf("the cache device %s is missing, or has moved. 'ssdcached status' looks for it, and says what the disks lack without it", r.Path)}
}

// refuseIfAway is for work that the SSD would have to record.
func (d *Daemon) refuseIfAway() error {
	if d.site.away == nil {
		return nil
	}
	return fmt.Errorf("nothing was changed, as %s", d.absenceProblem())
}
