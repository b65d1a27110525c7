package daemon

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Record is what a state directory knows of its cache. It leads to the cache device, and on the day
// that is gone it is all that can say what was lost. It is a plain file, so that a person can read it.
type Record struct {
	ID          string `json:"id"`
	Path        string `json:"path"`
	Identity    string `json:"identity"`
	DeviceBytes int64  `json:"device_bytes,omitempty"`
	// Key names the handover log and the ublk devices.
	Key      string `json:"key"`
	StateDir string `json:"state_dir"`
	// Mark tells the cache from its earlier copies.
	Mark identity.Mark `json:"mark,omitzero"`
	// Open says that the cache was in use at Saved, so that the volumes may have taken writes since.
	Open bool `json:"open"`
	// Outdated says that a later record could not be written.
	Outdated bool             `json:"outdated,omitempty"`
	Saved    time.Time        `json:"saved"`
	Volumes  []RecordedVolume `json:"volumes"`
	// Drained is there only after a stop that left the disks with everything.
	Drained *cache.Outline `json:"drained,omitempty"`
	// StoodIn says that the disks may since have been served without the cache.
	StoodIn bool `json:"stood_in,omitempty"`
	// Heir is the cache's own. Succession is nil if it was never to move to another device.
	Heir       cache.Heir  `json:"heir,omitzero"`
	Succession *Succession `json:"succession,omitempty"`
}

// RecordedVolume is a volume's part of a Record.
type RecordedVolume struct {
	ID       int    `json:"id"`
	Name     string `json:"name"`
	Path     string `json:"path"`
	Identity string `json:"identity"`
	// DirtySince is when the disk last had everything. It is zero if it had at Saved.
	DirtySince time.Time `json:"dirty_since,omitzero"`
	DirtyBytes int64     `json:"dirty_bytes"`
	// Doubted says that the disk was refused, or had writes that no flush covered.
	Doubted bool `json:"doubted,omitempty"`
	// Whole stays true until the next record. WholeAsOf is zero if the disks of its group lacked nothing at Saved.
	Whole     cache.Whole `json:"whole,omitempty"`
	WholeAsOf time.Time   `json:"whole_as_of,omitzero"`
	Group     []string    `json:"group,omitempty"`
}

// Places says where a state directory's cache device and disks are now, without opening any. cache is empty if it has no record.
func Places(stateDir string) (cache string, disks []string, err error) {
	sys := hostSystem(stateDir, nil)
	r, err := sys.stateDir.Read()
	if r == nil {
		return "", nil, err
	}
	for _, v := range r.Volumes {
		disks = append(disks, sys.placeOf(v.Identity, v.Path))
	}
	return sys.placeOf(r.Identity, r.Path), disks, nil
}

// mayLack reports whether the cache may hold what a disk lacks.
func (r *Record) mayLack(v RecordedVolume) bool {
	return r.Open || r.Outdated || !v.DirtySince.IsZero()
}

// token names the record's cache as it was then.
func (r *Record) token() string { return fmt.Sprint(r.ID, "/", r.Mark.Session) }

func (r *Record) mayBeDirty() bool { return slices.ContainsFunc(r.Volumes, r.mayLack) }

func (r *Record) standing(found cache.Header, mayBeDirty bool) identity.Standing {
	return identity.Cache{ID: identity.Compare(r.ID, found.ID), Life: found.Life, Recorded: r.Mark, MayBeDirty: mayBeDirty}.Judge().Standing
}

// exposure says what one of the record's disks lacks without the cache. The record may have been
// restored from a backup, so it speaks only of its own time.
func (sys *system) exposure(r *Record, v RecordedVolume) string {
	text := sys.lack(r, v) + ". " + r.wholeness(v)
	if len(v.Group) > 0 {
		text += ", together with " + strings.Join(v.Group, ", ")
	}
	return text
}

func (r *Record) wholeness(v RecordedVolume) string {
	switch {
	case r.Outdated || v.Doubted || v.Whole == cache.WholeUnknown:
		return "Whether it is whole is unknown"
	case v.Whole == cache.IsMixed:
		return "It is not whole, as a write-back had not ended, and may need repair"
	}
	return "It is whole, as after a power cut, as of " + when(cmp.Or(v.WholeAsOf, r.Saved))
}

func (sys *system) lack(r *Record, v RecordedVolume) string {
	now, found, _ := sys.byName(v.Identity, v.Path) // what can't be looked at is not found
	disk := fmt.Sprintf("%s (%s)", v.Name, cmp.Or(now.Path, v.Path))
	switch {
	case r.Outdated:
		return fmt.Sprintf("%s: what it lacks is unknown, as the state directory could not be written after %s", disk, when(r.Saved))
	case !v.DirtySince.IsZero():
		return fmt.Sprintf("%s lacks what was written since %s", disk, when(v.DirtySince))
	case r.Open:
		return fmt.Sprintf("%s: what it lacks is unknown, as the daemon did not stop in good order. Nothing was dirty at %s", disk, when(r.Saved))
	case !found || v.Doubted:
		return fmt.Sprintf("%s: what it lacks is unknown, as the disk is absent or in doubt. Nothing was dirty at %s", disk, when(r.Saved))
	}
	return fmt.Sprintf("%s lacked nothing at %s, the last use that this state directory knows of", disk, when(r.Saved))
}

func (sys *system) cacheGone(r *Record, cause string) error {
	var exposure strings.Builder
	for _, v := range r.Volumes {
		fmt.Fprintf(&exposure, "\n  %s", sys.exposure(r, v))
	}
	return fmt.Errorf("%w: %s. Without it:%s\nConnect it again, or name its new place with --cache. "+
		"If it is gone for good, 'ssdcached detach --cache-lost' frees the disks", errCacheGone, cause, &exposure)
}
