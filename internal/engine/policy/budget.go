package policy

import "time"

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
