package persist

import (
	"cmp"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

// clockSlack keeps the start of an age still while the two clocks merely differ in their readings.
const clockSlack = time.Second

// dirtyAge is the age of a volume's oldest dirty data. It is the most that any witness says: the
// monotonic clock, which stands still in suspend and ends with the process; the wall clock, which
// may be set back; and the journal.
type dirtyAge struct {
	mu    sync.Mutex
	since time.Time // with a monotonic reading; zero if nothing is dirty
	limit time.Duration
	// future is a stored start that the clock had not reached. The data may be of any age, so it is overdue.
	future time.Time
}

func (a *dirtyAge) restore(stored journal.VolumeState) {
	if stored.DirtySince.IsZero() {
		return
	}
	now := time.Now()
	if a.since = now.Add(-max(now.Sub(stored.DirtySince), stored.DirtyFor, 0)); stored.DirtySince.After(now) {
		a.future = stored.DirtySince
	}
}

func (a *dirtyAge) record() (since time.Time, age time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.since.IsZero() {
		return time.Time{}, 0
	}
	return cmp.Or(a.future, a.since), time.Since(a.since)
}

// catchUp needs mu.
func (a *dirtyAge) catchUp() {
	now := time.Now()
	if byWall := now.Round(0).Sub(a.since.Round(0)); byWall-clockSlack > now.Sub(a.since) {
		a.since = now.Add(-byWall)
	}
	if !a.future.IsZero() && now.Sub(a.since) < a.limit {
		a.since = now.Add(-a.limit)
	}
}

// LimitAge says how old data of unknown age counts as.
func (v *Volume) LimitAge(limit time.Duration) {
	v.age.mu.Lock()
	defer v.age.mu.Unlock()
	v.age.limit = limit
}

// DirtySince starts or stops the clock of the oldest dirty data, and returns when it started.
// time.Since gives the age, whatever becomes of the wall clock.
func (v *Volume) DirtySince() time.Time {
	v.age.mu.Lock()
	defer v.age.mu.Unlock()
	switch dirty := v.Sets.IsDirty(); {
	case dirty && v.age.since.IsZero():
		v.restartAge(time.Now())
	case dirty:
		v.age.catchUp()
	case !v.age.since.IsZero():
		v.restartAge(time.Time{})
	}
	return v.age.since
}

// WrittenBackUpTo notes that the disk has everything that was written before a time.
func (v *Volume) WrittenBackUpTo(to time.Time) {
	v.age.mu.Lock()
	defer v.age.mu.Unlock()
	if !v.age.since.IsZero() && v.age.since.Before(to) {
		v.restartAge(to)
	}
}

func (v *Volume) restartAge(since time.Time) {
	v.age.since, v.age.future = since, time.Time{}
	v.changes.Add()
}
