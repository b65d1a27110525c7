package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// While an SSD that held nothing dirty is away, a stand-in serves its volumes: a small cache in the
// state directory that holds no data. It watches the disks as any cache does, so a kill or a power cut
// needs no person, and it tells the SSD at its return which of its copies are stale.

const (
	// A service starts before every device has been found.
	ssdPatienceAtBoot = 20 * time.Second
	ssdPatience       = 2 * time.Second
)

// absence is the SSD that a site stands in for.
type absence struct{ *Record }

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
	sys, given, deadline := options.system(), options.Config.Cache, time.Now().Add(ssdPatience)
	if isService {
		deadline = time.Now().Add(ssdPatienceAtBoot)
	}
	for {
		s, missing := locate(ctx, options, access{patience: claimPatience, settle: true})
		if !isAway(missing) {
			return s, missing
		}
		r, _ := sys.stateDir.Read() // without one, nothing says that the disks are complete
		if r == nil || r.Drained == nil || r.mayBeDirty() || given != "" && absolute(given) != r.Path {
			return nil, missing
		}
		// Mounts may be waiting for a stand-in that has served before.
		if _, err := sys.Look(sys.standInPath()); err == nil || time.Now().After(deadline) {
			if s, err = sys.standIn(ctx, r); err != nil {
				return nil, fmt.Errorf("the disks can't be served without their cache: %w. Nothing was changed: %w", err, missing)
			}
			return s, nil
		}
		if err := await.Pause(ctx, time.Second/2); err != nil {
			return nil, missing
		}
	}
}

// standIn goes on with the stand-in for this absence, or makes one.
func (sys *system) standIn(ctx context.Context, r *Record) (*site, error) {
	s := &site{system: sys, path: sys.standInPath(), key: r.Key, away: &absence{r}}
	size, err := r.Drained.StandInSize()
	if err == nil {
		_, err = sys.Preallocate(s.path, size+spareBlock)
	}
	if err == nil {
		s.ssd, err = sys.claim(ctx, s.path, device.Options{}, claimPatience)
	}
	if err != nil {
		return nil, err
	}
	if s.header, err = cache.Identify(s.ssd); errors.Is(err, cache.ErrNoCache) || err == nil && !s.standsInFor(r) {
		err = s.formatStandIn(r)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	s.state, _ = sys.stateDir.Open(false) // the checkpoint is the SSD's
	return s, nil
}

func (s *site) standsInFor(r *Record) bool {
	return s.header.ID == r.ID && !slices.ContainsFunc(s.header.Volumes, func(v cache.VolumeInfo) bool { return v.Notes[noteStandIn] != r.token() })
}

func (s *site) formatStandIn(r *Record) (err error) {
	for i := range r.Drained.Volumes {
		v := &r.Drained.Volumes[i]
		notes := map[string]string{}
		maps.Copy(notes, v.Notes)
		notes[noteStandIn], v.Notes = r.token(), notes
	}
	s.logs.Remove(s.logKey(), s.path)
	if err = r.Drained.FormatStandIn(s.ssd); err == nil {
		s.header, err = cache.Identify(s.ssd)
	}
	return err
}

// unproven reports a volume of a stand-in whose disk has yet to bear the record out. Until it has, the
// record may be an old one, and the SSD may hold anything.
func (v *volume) unproven() bool { return v.d.site.away != nil && v.Info().Notes[notePassed] == "" }

// beginPassing must succeed before a stand-in serves a disk.
func (v *volume) beginPassing() error {
	if v.d.site.away == nil {
		return nil
	}
	if err := v.relabel(func(label *cache.Label) { label.Notes[notePassed] = "yes" }); err != nil || v.d.cache.Stats().Degraded {
		return fmt.Errorf("the state directory can't note that the SSD's copies go stale: %w", cmp.Or(err, cache.ErrCacheFailed))
	}
	return nil
}

func (a *absence) refusal(volume, path string) string {
	return fmt.Sprintf("volume %s: its cache on %s is missing, and %s is not the disk as it was left at the last stop on record, %s. "+
		"So the cache may hold data that it lacks. Nothing was written to it. Connect the cache again; if that is gone for good, run 'ssdcached detach --cache-lost'",
		volume, a.Path, path, when(a.Saved))
}

func (a *absence) problem() string {
	return fmt.Sprintf("the cache device %s is missing, so requests go straight to the disks. It held nothing that they lack, and no data is at risk. "+
		"Connect it and restart the daemon; if it is gone for good, unmount the volumes, stop the daemon and run 'ssdcached detach --cache-lost'", a.Path)
}

// refuseIfAway is for work that the SSD would have to record.
func (s *site) refuseIfAway() error {
	if s.away == nil {
		return nil
	}
	return fmt.Errorf("nothing was changed, as %s", s.away.problem())
}

// awaitSSD ends the daemon once the SSD can take over, for a supervisor that starts the next.
func (d *Daemon) awaitSSD() {
	s, r := d.site, d.site.away.Record
	for tried := (device.Facts{}); await.Pause(d.life, connectInterval) == nil; {
		facts, found, _ := s.byName(r.Identity, r.Path) // it is looked for again
		if !found || facts == tried {
			continue
		}
		tried = facts
		ssd, err := s.openSite(d.life, facts.Path, access{readOnly: true})
		if err != nil {
			continue
		}
		ssd.record = r
		ssd.state, ssd.store = s.stateDir.Open(true)
		report, err := ssd.inspect()
		ssd.close()
		if err == nil && report.ID == r.ID && !ssd.rewound() && !slices.ContainsFunc(report.Usage, func(u cache.Usage) bool { return u.DirtyBytes > 0 }) {
			d.fail(fmt.Errorf("the cache device %s is back, so the daemon starts anew to use it. No write is lost", facts.Path))
			return
		}
	}
}

// homecoming is what a stand-in has to tell the cache that it stood in for.
type homecoming struct {
	token  string // of the stand-in's last session, which a volume notes once it has heard
	served []cache.OutlinedVolume
}

// readStandIn returns nil if there is none. One that can't be read may have served every volume.
func (s *site) readStandIn(ctx context.Context) (*homecoming, error) {
	if s.away != nil {
		return nil, nil
	}
	file, err := s.claim(ctx, s.standInPath(), device.Options{ReadOnly: true}, claimPatience)
	if isAbsent(err) || errors.Is(err, syscall.ENOTDIR) {
		return nil, nil
	} else if errors.Is(err, device.ErrBusy) {
		return nil, fmt.Errorf("a daemon serves the disks without their cache: %w. Nothing was changed. Restart it", err)
	}
	var header cache.Header
	var outline cache.Outline
	if err == nil {
		defer file.Close()
		header, err = cache.Identify(file)
	}
	if err == nil && header.ID != s.header.ID {
		return nil, nil
	}
	log, logErr := s.logs.Copy(standInLog(s.key), s.standInPath())
	if log == nil {
		log = device.Buffer(cache.HandoverSize) // as after a boot
	}
	if err = cmp.Or(err, logErr); err == nil {
		outline, err = cache.ReadOutline(file, cache.Options{Handover: log})
	}
	if err != nil {
		if outline, err = s.ownOutline(); err != nil {
			return nil, explainCache(s.path, err)
		}
	}
	return s.homecoming(fmt.Sprint(header.Life.Session), outline), nil
}

func (s *site) ownOutline() (cache.Outline, error) {
	options, err := s.inspectOptions()
	if err != nil {
		return cache.Outline{}, err
	}
	outline, err := cache.ReadOutline(s.ssd, options)
	for i, v := range outline.Volumes {
		outline.Volumes[i].Notes = map[string]string{notePassed: "yes"}
		maps.Copy(outline.Volumes[i].Notes, v.Notes)
	}
	return outline, err
}

func (s *site) homecoming(token string, outline cache.Outline) *homecoming {
	h := &homecoming{token: token}
	for _, v := range outline.Volumes {
		heard := func(own cache.VolumeInfo) bool { return own.ID == int(v.ID) && own.Notes[noteHeard] == token }
		if v.Notes[notePassed] != "" && (token == "0" || !slices.ContainsFunc(s.header.Volumes, heard)) {
			delete(v.Notes, notePassed)
			delete(v.Notes, noteStandIn)
			v.Notes[noteHeard] = token
			h.served = append(h.served, v)
		}
	}
	return h
}

// takenBack leaves out the volumes that the cache has doubts of its own about.
func (h *homecoming) takenBack(own cache.Header) []cache.OutlinedVolume {
	if h == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(h.served), func(v cache.OutlinedVolume) bool {
		return slices.ContainsFunc(own.Volumes, func(own cache.VolumeInfo) bool { return own.ID == int(v.ID) && isDoubted(own.Label) })
	})
}

// dismissStandIn refuses the disks that were served past dirty data, and then removes the stand-in.
func (d *Daemon) dismissStandIn(h *homecoming) {
	var err error
	for _, v := range d.list() {
		served := slices.ContainsFunc(h.served, func(o cache.OutlinedVolume) bool { return int(o.ID) == v.Info().ID })
		if served && (v.Usage().DirtyBytes > 0 || v.Info().Notes[noteHeard] != h.token) {
			err = errors.Join(err, v.relabel(func(label *cache.Label) {
				label.Notes[noteRefusal], label.Notes[noteHeard] = storedRefusal{identity.OldCache, label.Path, label.Identity}.text(), h.token
			}))
		}
	}
	if err == nil {
		d.site.logs.Remove(standInLog(d.site.key), d.site.standInPath())
		err = d.site.stateDir.RemoveStandIn()
	}
	d.warnIf(err, "the cache's stand-in stays in the state directory")
}
