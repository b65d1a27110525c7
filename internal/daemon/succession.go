package daemon

import (
	"cmp"
	"errors"
	"slices"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// mostFormer bounds the devices that a record remembers.
const mostFormer = 8

// Succession is what a Record knows of the cache's other devices. It is replaced whole.
type Succession struct {
	// Next is being made ready, and is not in charge.
	Next Seat `json:"next,omitzero"`
	// Former lists those that have been replaced, latest first.
	Former []Seat `json:"former,omitempty"`
}

// Seat is a device that had the cache, or is to have it.
type Seat struct {
	Path     string `json:"path"`
	Identity string `json:"identity"`
	// Alias is what the configuration called it, if that was something else.
	Alias    string `json:"alias,omitempty"`
	Unerased bool   `json:"unerased,omitempty"`
	// Unseen says that it was missing, so only the record vouched that it held nothing dirty.
	Unseen bool `json:"unseen,omitempty"`
}

func (s *Succession) clone() *Succession {
	if s == nil {
		return new(Succession)
	}
	return &Succession{s.Next, slices.Clone(s.Former)}
}

func (s *Succession) seats() []Seat {
	if s == nil {
		return nil
	}
	return append([]Seat{s.Next}, s.Former...)
}

// names reports whether an absolute path is that of one of the other devices.
func (s *Succession) names(path string) bool {
	return slices.ContainsFunc(s.seats(), func(seat Seat) bool { return seat.Path == path || seat.Alias == path })
}

// has reports whether a hardware name is that of one of the other devices.
func (s *Succession) has(name string) bool {
	return name != "" && slices.ContainsFunc(s.seats(), func(seat Seat) bool { return seat.Identity == name })
}

func (s *site) succession() *Succession {
	switch {
	case s.away != nil:
		return s.away.Succession
	case s.record != nil && s.record.ID == s.header.ID:
		return s.record.Succession
	}
	return nil
}

// amend changes the succession, and returns once the record has that.
func (k *keeper) amend(change func(*Succession)) error {
	s, next := k.d.site, k.succession.Load().clone()
	change(next)
	if k.succession.Store(next); s.away == nil {
		return k.saveRecord(false)
	}
	record := *s.away.Record
	record.Succession = next
	return k.noteState(s.stateDir.Write(&record))
}

// deviceKey names the volumes' devices. They outlive a replacement, so an heir goes on with the key that they
// were made under. A copy of the heir has a key of its own, like any copy.
func (s *site) deviceKey() string {
	if s.away != nil {
		return s.away.deviceKey()
	}
	return inheritedKey(s.key, s.header.Heir)
}

func (r *Record) deviceKey() string { return inheritedKey(r.Key, r.Heir) }

func inheritedKey(own string, heir cache.Heir) string {
	if heir.Key == own {
		return cmp.Or(heir.DeviceKey, own)
	}
	return own
}

// supersedes reports a cache that the record's has replaced, or an heir of it that never took over. Neither is ever opened.
func (r *Record) supersedes(found cache.Header) bool {
	return found.ID == r.ID && found.Heir != r.Heir && (found.Heir.Opening < r.Heir.Opening || found.Life.Opening == found.Heir.Opening)
}

// cachePath is where to look for the cache first, or "". A configuration may still name the device that was
// replaced, or already name one whose replacement was cut short, and the record then knows better.
func (o Options) cachePath() string {
	given, sys := o.Config.Cache, o.system()
	if given == "" {
		return ""
	}
	r, _ := sys.stateDir.Read() // whoever needs it reports a damaged one
	if r == nil || r.Succession == nil || absolute(given) == r.Path {
		return given
	}
	header, err := sys.peek(given)
	facts, _ := sys.devices.Look(given) // an absent one has no name
	replaced, _ := errors.AsType[cache.ReplacedError](err)
	holdsNone := err != nil || header.ID != r.ID && len(header.Volumes) == 0
	if replaced.ID == r.ID || err == nil && r.supersedes(header) || holdsNone && (r.Succession.names(absolute(given)) || r.Succession.has(facts.Name)) {
		return r.Path
	}
	return given
}
