package policy

import (
	"math"
	"time"
)

const day = 24 * time.Hour

// wearBudget limits what is copied from the disks to the SSD. Writes by the user are not charged.
type wearBudget struct {
	daily    int64 // negative for no limit
	free     int64 // what is left of filling the empty cache once
	spent    int64 // since dayStart
	dayStart instant

	rationUsed float64 // bytes, as of rationAt
	rationAt   instant
}

func (w *wearBudget) advance(now instant) {
	if elapsed := now - w.dayStart; elapsed >= day {
		w.dayStart, w.spent = w.dayStart+elapsed.Truncate(day), 0
	}
}

func (w *wearBudget) charge(now instant, bytes int64) {
	w.advance(now)
	free := min(bytes, w.free)
	w.free -= free
	w.spent += bytes - free
}

// Each kind of fill stops at a share of the wear budget, so that the kinds which buy more sleep for a byte always have some left.
const (
	guessShare      = 0.2
	fastStreamShare = 0.5
	streamShare     = 0.7
	placedShare     = 0.75
	firstShare      = 0.8 // for places that miss for the first time
	// The last fifth is for places that miss a second time, and for metadata.
	returnShare      = 0.92
	smallReturnShare = 0.98 // the blocks that missed, without the rest of their set
	metadataShare    = 1.0
)

// left returns what may still be filled today by a use that stops at the given share of the budget.
func (w *wearBudget) left(now instant, share float64) int64 {
	if w.daily < 0 {
		return math.MaxInt64
	}
	w.advance(now)
	return w.free + int64(share*float64(w.daily)) - w.spent
}

// Past guessShare, the guesses closest to a miss and the first lead of a stream go on up to rationShare. They draw on a ration
// that comes back slowly, or when one of them saves a wake. So hours of seeding can't take it all, and a working day can.
const (
	rationShare = 0.75
	rationLimit = 0.125 // of the budget, at once
	rationRate  = 0.25  // of the budget, in a day
)

func (w *wearBudget) isRationing(now instant) bool { return w.left(now, guessShare) <= 0 }

// maySpeculate reports whether a guess or a first lead may be fetched.
func (w *wearBudget) maySpeculate(now instant, bytes int64) bool {
	w.useRation(now, 0)
	return w.left(now, rationShare) >= bytes && (!w.isRationing(now) || w.rationUsed < rationLimit*float64(w.daily))
}

// useRation gives back what is negative.
func (w *wearBudget) useRation(now instant, bytes int64) {
	if w.isRationing(now) {
		regained := rationRate * float64(w.daily) * float64(now-w.rationAt) / float64(day)
		w.rationUsed, w.rationAt = max(max(w.rationUsed-regained, 0)+float64(bytes), 0), now
	}
}

// Wear is how much of the fill budget has been used. The daemon stores it, so that a restart hands out no new one.
type Wear struct {
	DayStart  time.Time `json:"day_start"`
	Spent     int64     `json:"spent_bytes"`      // since DayStart
	FirstFill int64     `json:"first_fill_bytes"` // what is left of filling the empty cache once
}

// DayEnd is when the next day's budget begins.
func (w Wear) DayEnd() time.Time { return w.DayStart.Add(day) }

// Wear returns the state of the budget, and the bytes that it still allows today: negative for no limit.
func (p *Planner) Wear(at time.Time) (wear Wear, left int64) {
	now, w := p.instant(at), &p.wear
	w.advance(now)
	if left = -1; w.daily >= 0 {
		left = max(w.left(now, 1), 0)
	}
	// Counting back from the present follows a clock that has been set since the start.
	return Wear{at.Round(0).Add(w.dayStart - now), w.spent, w.free}, left
}

// ResumeWear goes on from an earlier run's Wear. The zero value changes nothing. A day that is
// yet to start, as the clock has been set back, starts now with what it had spent.
func (p *Planner) ResumeWear(at time.Time, wear Wear) {
	if wear.DayStart.IsZero() {
		return
	}
	const mostSpent = math.MaxInt64 / 4 // keeps the sums of a damaged value from overflowing
	w, age := &p.wear, max(at.Sub(wear.DayStart), 0)
	w.dayStart, w.spent, w.free = p.instant(at)-age%day, min(max(wear.Spent, 0), mostSpent), min(max(wear.FirstFill, 0), p.capacity)
	if age >= day {
		w.spent = 0
	}
}
