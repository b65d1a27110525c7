package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// An SSD that returns learns from its stand-in which disks were served without it. It drops its copies
// of those, and one of which it holds dirty data is refused.

// awaitSSD has status tell of the SSD's return. If a supervisor will start the next daemon, it ends
// this one once the SSD can take over.
func (d *Daemon) awaitSSD(restarts bool) {
	s, away := d.site, d.site.away
	for tried := (device.Facts{}); await.Pause(d.life, connectInterval) == nil; {
		facts, found, _ := s.byName(away.Identity, away.path) // it is looked for again
		if !found || facts == tried {
			continue
		}
		dirty, err := s.dirtyOnReturn(d.life, facts.Path)
		if !errors.Is(err, device.ErrBusy) {
			tried = facts
		}
		switch {
		case err != nil:
		case dirty > 0:
			away.news.Store(new(fmt.Sprintf("the cache device %s is back, and holds %v that the disks lack: the state directory was out of date. "+
				"Unmount the volumes, stop the daemon and run 'ssdcached drain', which shows the choices", facts.Path, dirty)))
			d.log.Error(d.absenceProblem())
		case restarts:
			d.fail(fmt.Errorf("the cache device %s is back, so the daemon starts anew to use it. No write is lost", facts.Path))
			return
		default:
			away.news.Store(new(fmt.Sprintf("the cache device %s is back, but requests go straight to the disks until the daemon is restarted. No data is at risk", facts.Path)))
		}
	}
}

// dirtyOnReturn fails unless the device is the very one that is away: a copy would not find the waiting mounts.
func (s *site) dirtyOnReturn(ctx context.Context, path string) (dirty units.Size, err error) {
	ssd, err := s.openSite(ctx, path, access{readOnly: true})
	if err != nil {
		return 0, err
	}
	defer ssd.close()
	if ssd.record = s.away.Record; ssd.key != s.key || ssd.rewound() {
		return 0, errCacheGone
	}
	ssd.state, ssd.store = s.stateDir.Open(true)
	report, err := ssd.inspect()
	for _, usage := range report.Usage {
		dirty += units.Size(usage.DirtyBytes)
	}
	return dirty, err
}

// homecoming is what a stand-in has to tell the cache that it stood in for.
type homecoming struct {
	token  string // of the stand-in's last session, which a volume notes once it has heard
	served []cache.OutlinedVolume
}

// lostStandIn is a token that no volume ever counts as heard.
const lostStandIn = "lost"

// readStandIn returns nil if the state directory has nothing of a stand-in to tell or to remove.
func (s *site) readStandIn(ctx context.Context, salvage bool) (*homecoming, error) {
	if s.away != nil {
		return nil, nil
	}
	token, outline, err := s.standInsOutline(ctx)
	switch {
	case errors.Is(err, device.ErrBusy):
		return nil, message.Refuse("a daemon serves the disks without their cache: %w", err).Next("Restart it")
	case err == nil && outline.ID == s.header.ID:
		return s.homecoming(token, outline), nil
	}
	r, _ := s.stateDir.Read() // a damaged one is as good as none
	isOurs := r != nil && r.ID == s.header.ID
	switch {
	// Only a cache that has heard outdates the record.
	case isOurs && r.StoodIn && !r.Outdated, r == nil && err != nil && !isNotThere(err):
		if outline, err = s.outlineAllAsServed(salvage); err != nil {
			return nil, explainCache(s.path, err)
		}
		return s.homecoming(lostStandIn, outline), nil
	case isOurs && !isNotThere(err): // a stray file, or the stand-in of a cache that was given up
		return new(homecoming), nil
	}
	return nil, nil
}

func (s *site) standInsOutline(ctx context.Context) (token string, _ cache.Outline, _ error) {
	file, err := s.claim(ctx, s.standInPath(), device.Options{ReadOnly: true}, claimPatience)
	if err != nil {
		return "", cache.Outline{}, err
	}
	defer file.Close()
	header, err := cache.Identify(file)
	log, logErr := s.logs.Copy(standInLog(s.key), s.standInPath())
	if err = cmp.Or(err, logErr); err != nil {
		return "", cache.Outline{}, err
	}
	if log == nil {
		log = device.Buffer(cache.HandoverSize) // as after a boot
	}
	outline, err := cache.ReadOutline(file, cache.Options{Handover: log})
	return fmt.Sprint(header.Life.Session), outline, err
}

// outlineAllAsServed takes the place of a stand-in that is lost.
func (s *site) outlineAllAsServed(salvage bool) (cache.Outline, error) {
	options, err := s.inspectOptions()
	if err != nil {
		return cache.Outline{}, err
	}
	options.Salvage = salvage
	outline, err := cache.ReadOutline(s.ssd, options)
	for i, v := range outline.Volumes {
		outline.Volumes[i].Notes = map[string]string{notePassed: passedMaybe}
		maps.Copy(outline.Volumes[i].Notes, v.Notes)
	}
	return outline, err
}

func (s *site) homecoming(token string, outline cache.Outline) *homecoming {
	h := &homecoming{token: token}
	for _, v := range outline.Volumes {
		own, ok := s.counterpart(v)
		if ok && v.Notes[notePassed] != "" && (token == lostStandIn || own.Notes[noteHeard] != token) {
			delete(v.Notes, notePassed)
			delete(v.Notes, noteStandIn)
			v.ID, v.Name, v.Notes[noteHeard] = setmap.VolumeID(own.ID), own.Name, token
			h.served = append(h.served, v)
		}
	}
	return h
}

// counterpart finds the cache's volume for one of the stand-in's. Since an old record, its disk may have been attached anew.
func (s *site) counterpart(v cache.OutlinedVolume) (cache.VolumeInfo, bool) {
	volumes := s.header.Volumes
	i := slices.IndexFunc(volumes, func(own cache.VolumeInfo) bool { return own.ID == int(v.ID) })
	if i < 0 {
		i = slices.IndexFunc(volumes, func(own cache.VolumeInfo) bool {
			return own.Identity == v.Identity && (v.Identity != "" || own.Path == v.Path)
		})
	}
	if i < 0 {
		return cache.VolumeInfo{}, false
	}
	return volumes[i], true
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
		served := slices.ContainsFunc(h.served, func(o cache.OutlinedVolume) bool { return int(o.ID) == v.engine.Info().ID })
		if served && (v.engine.Usage().DirtyBytes > 0 || v.engine.Info().Notes[noteHeard] != h.token) {
			err = errors.Join(err, v.relabel(func(label *cache.Label) {
				label.Notes[noteRefusal], label.Notes[noteHeard] = storedRefusal{identity.OldCache, label.Path, label.Identity}.text(), h.token
			}))
		}
	}
	if err == nil {
		d.site.logs.Remove(standInLog(d.site.key), d.site.standInPath())
		err = d.site.stateDir.RemoveStandIn()
	}
	if !isAbsent(err) {
		d.warnIf(err, "the cache's stand-in stays in the state directory")
	}
}

func isNotThere(err error) bool { return isAbsent(err) || errors.Is(err, syscall.ENOTDIR) }
