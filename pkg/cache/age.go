package cache

import (
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/journal"
)

// clockSlack keeps the start of an age still while the two clocks merely differ in their readings.
const clockSlack = time.Second

// dirtyAge is the age of a volume's oldest dirty data. It is the most that any witness says: the
// monotonic clock, which stands still in suspend and ends with the process; the wall clock, which
// may be set back; and the journal.
type dirtyAge struct {
	ageMu      sync.Mutex
	dirtySince time.Time // with a monotonic reading; zero if nothing is dirty
	maxAge     time.Duration
	// futureSince is a stored start that the clock had not reached. The data may be of any age, so it is overdue.
	futureSince time.Time
}

func (a *dirtyAge) restoreAge(stored journal.VolumeState) {
	if stored.DirtySince.IsZero() {
		return
	}
	now := time.Now()
	age := max(now.Sub(stored.DirtySince), stored.DirtyFor, 0)
	if a.dirtySince = now.Add(-age); stored.DirtySince.After(now) {
		a.futureSince = stored.DirtySince
	}
}

func (a *dirtyAge) recordAge() (since time.Time, age time.Duration) {
	a.ageMu.Lock()
	defer a.ageMu.Unlock()
	if a.dirtySince.IsZero() {
		return time.Time{}, 0
	}
	if age = time.Since(a.dirtySince); !a.futureSince.IsZero() {
		return a.futureSince, age
	}
	return a.dirtySince, age
}

func (a *dirtyAge) limitAge(limit time.Duration) {
	a.ageMu.Lock()
	defer a.ageMu.Unlock()
	a.maxAge = limit
}

// noteDirtyAge starts or stops the clock of the oldest dirty data, and returns when it started.
// time.Since gives the age, whatever becomes of the wall clock.
func (v *Volume) noteDirtyAge() time.Time {
	v.ageMu.Lock()
	defer v.ageMu.Unlock()
	switch dirty := v.usage().DirtySets > 0; {
	case dirty && v.dirtySince.IsZero():
		v.restartAge(time.Now())
	case dirty:
		v.catchUpAge()
	case !v.dirtySince.IsZero():
		v.restartAge(time.Time{})
	}
	return v.dirtySince
}

// catchUpAge needs ageMu.
func (v *Volume) catchUpAge() {
	now := time.Now()
	if byWall := now.Round(0).Sub(v.dirtySince.Round(0)); byWall-clockSlack > now.Sub(v.dirtySince) {
		v.dirtySince = now.Add(-byWall)
	}
	if !v.futureSince.IsZero() && now.Sub(v.dirtySince) < v.maxAge {
		v.dirtySince = now.Add(-v.maxAge)
	}
}

// restartAge needs ageMu.
func (v *Volume) restartAge(since time.Time) {
	v.dirtySince, v.futureSince = since, time.Time{}
	v.stateVersion.written.Add(1)
}

// advanceDirtyAge notes that the disk has everything that was written before a time.
func (v *Volume) advanceDirtyAge(to time.Time) {
	v.ageMu.Lock()
	defer v.ageMu.Unlock()
	if !v.dirtySince.IsZero() && v.dirtySince.Before(to) {
		v.restartAge(to)
	}
}
