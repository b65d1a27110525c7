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

// Each kind of fill stops at a share of the wear budget, so that the kinds likelier to be read always have some left.
const (
	guessShare    = 0.5 // and that only gradually through the day
	wideningShare = 0.65
	streamShare   = 0.7
	demandShare   = 0.75
	// The last quarter is for places that miss a second time, and for metadata.
	returnShare      = 0.9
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

// leftForGuesses is paced, or the day's first few wakes would take it all.
func (w *wearBudget) leftForGuesses(now instant) int64 {
	const headStart = 0.1
	w.advance(now)
	return w.left(now, guessShare*min(headStart+float64(now-w.dayStart)/float64(day), 1))
}

// The allowance limits the energy that a disk spends on fetching what nobody asked for. Transfers
// draw about 3 W above idle, so 6 MB/s on a 150 MB/s disk adds 2.4% to a disk that never sleeps.
// A full allowance takes 14 s to fetch, and costs a fifth to a half of one spin-up.
const (
	allowanceRate  = 6e6 // bytes a second
	allowanceLimit = 2 * gib
	// overdraft is how far beyond the allowance misses may still be widened, which brings more hits than guesses do.
	overdraft = 512 * mib
)

// allowance is a token bucket. Its zero value is full.
type allowance struct {
	used float64
	at   instant
}

func (a *allowance) left(now instant) int64 {
	if elapsed := now - a.at; elapsed > 0 {
		a.used, a.at = max(a.used-float64(elapsed)*(allowanceRate/float64(time.Second)), 0), now
	}
	return allowanceLimit - int64(a.used)
}

func (a *allowance) charge(now instant, bytes int64) {
	a.left(now)
	a.used = min(a.used+float64(bytes), allowanceLimit+2*overdraft)
}

// payoff tracks how often a kind of speculation has lately turned a miss into a hit.
type payoff struct{ wins, tries float64 }

// payoffMemory is the number of tries after which the counts are halved.
const payoffMemory = 512

func (p *payoff) win() { p.wins = min(p.wins+1, payoffMemory) }

func (p *payoff) try() {
	if p.tries++; p.tries >= payoffMemory {
		p.wins, p.tries = p.wins/2, p.tries/2
	}
}

// pays reports whether enough tries have won. It is true until there have been enough to judge.
func (p *payoff) pays(winsPerTry float64) bool {
	return p.wins >= winsPerTry*(p.tries-payoffMemory/4)
}
