package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// oldVolume is a volume of a cache that init replaces.
type oldVolume struct {
	name, path, identity string
	owner                frontend.Owner
}

// checkOldCache protects the cache that is on the device.
func (f *formatter) checkOldCache(context.Context) (err error) {
	s := f.site
	if s.record, err = s.stateDir.Read(); err != nil {
		return message.Refuse("can't tell whether the state directory's cache holds dirty data: %w", err).
			Next("Run 'ssdcached drain --cache SSD' with that cache, or if there is none, remove the file")
	}
	if s.ssd == nil {
		return nil
	}
	switch err := s.identify(); {
	case err == nil:
		return f.refuseIfDirty(s)
	case errors.Is(err, cache.ErrDamaged) && !f.Force:
		return message.Refuse("%s holds a cache whose superblocks are damaged, so what its disks lack cannot be found", s.path).
			Next("'ssdcached detach --cache-lost' says what is lost, and --force wipes it")
	case !errors.Is(err, cache.ErrNoCache) && !errors.Is(err, cache.ErrDamaged):
		return explainCache(s.path, err)
	}
	return nil
}

// checkRecordedCache protects the cache that the state directory names, and the record of what it holds.
func (f *formatter) checkRecordedCache(ctx context.Context) error {
	s, r := f.site, f.site.record
	if r == nil || r.standing(s.header, false) == identity.Latest && r.ID == s.header.ID {
		return nil
	}
	path, err := s.findRecorded(r)
	if err == nil && !s.same(path, s.path) {
		var old *site
		if old, err = s.openSite(ctx, path, access{readOnly: true}); err != nil {
			return err
		}
		defer old.close()
		if old.record = r; !old.rewound() {
			return f.refuseIfDirty(old)
		}
	}
	if err == nil {
		err = s.cacheGone(r, path+" is an earlier copy of it")
	}
	if r.mayBeDirty() {
		return fmt.Errorf("the state directory %s names a cache that may hold data which its disks lack, and no flag forgets that. Nothing was changed: %w", s.stateDir.Path(), err)
	}
	for _, v := range r.Volumes {
		f.old = append(f.old, oldVolume{v.Name, v.Path, v.Identity, ownerOf(r.deviceKey(), v.ID)})
	}
	return nil
}

func (f *formatter) refuseIfDirty(s *site) error {
	s.state, s.store = s.stateDir.Open(true)
	report, err := s.inspect()
	if err != nil {
		return explainCache(s.path, err)
	}
	for i, info := range report.Volumes {
		if usage := report.Usage[i]; usage.DirtyBytes > 0 {
			return fmt.Errorf("the cache on %[1]s holds %[2]v of dirty data that the disk %[3]s lacks, and no flag wipes that. Nothing was changed. "+
				"Run 'ssdcached drain --cache %[5]s' first, or if that disk is gone for good, 'ssdcached detach %[4]s --cache %[5]s --abandon'",
				s.path, units.Size(usage.DirtyBytes), info.Path, info.Name, ShellWord(s.path))
		}
		f.old = append(f.old, oldVolume{info.Name, info.Path, info.Identity, ownerOf(s.deviceKey(), info.ID)})
	}
	return nil
}

// refuseToDrop stops an init that was meant as an attach.
func (f *formatter) refuseToDrop(context.Context) error {
	if f.site.record == nil && f.site.headWiped() {
		return nil
	}
	var dropped []string
	for _, old := range f.old {
		place := f.site.placeOf(old.identity, old.path)
		if !slices.ContainsFunc(f.Volumes, func(v AttachRequest) bool { return f.site.same(v.Path, place) }) && !slices.Contains(dropped, old.name) {
			dropped = append(dropped, old.name)
		}
	}
	switch list := strings.Join(dropped, ", "); {
	case len(dropped) == 0:
	case f.Force:
		f.result.Warnings = append(f.result.Warnings, "these volumes had nothing dirty, and are no longer cached: "+list)
	default:
		return fmt.Errorf("a new cache would drop these volumes: %s. Nothing was changed, and they have nothing dirty. "+
			"To add a disk beside them, run 'ssdcached attach'; to drop them, add --force", list)
	}
	return nil
}

// removeOrphans fails if an old volume still has a user.
func (f *formatter) removeOrphans(ctx context.Context) error {
	for _, old := range f.old {
		if err := f.site.removeOrphan(ctx, old.name, old.owner, false); err != nil {
			return err
		}
	}
	return nil
}

// headWiped reports that somebody has zeroed the first superblock, as people do to start afresh.
func (s *site) headWiped() bool {
	head := make([]byte, 4096)
	if s.ssd == nil {
		return false
	}
	_, err := s.ssd.ReadAt(head, 0)
	return err == nil && len(bytes.Trim(head, "\x00")) == 0
}
