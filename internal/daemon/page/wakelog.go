package page

import (
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
)

// logDelay is how long after a change of power state its entry may still be on the way to the log.
const logDelay = time.Minute

// wake is an entry of the log without its file and program.
type wake struct {
	at            time.Time
	reason        string
	asleep, awake time.Duration // before and after; 0 if unknown
}

// wakeLog is a copy of the log's recent part.
type wakeLog struct {
	byVolume map[string][]wake
	readAt   time.Time
	failed   bool
}

// update reads the log only if it can have changed, which takes a disk that woke or stopped.
func (l *wakeLog) update(read func() ([]state.Wake, error), volumes []metrics.Volume, now time.Time) {
	changed := slices.ContainsFunc(volumes, func(v metrics.Volume) bool { return v.Power.Since.Add(logDelay).After(l.readAt) })
	if l.byVolume != nil && !l.failed && !changed {
		return
	}
	entries, err := read()
	*l = wakeLog{byVolume: map[string][]wake{}, readAt: now, failed: err != nil}
	start := weekStart(now)
	for _, entry := range entries {
		if !entry.Time.Add(entry.Awake).Before(start) {
			l.byVolume[entry.Volume] = append(l.byVolume[entry.Volume], wake{entry.Time, entry.Reason, entry.Asleep, entry.Awake})
		}
	}
}
