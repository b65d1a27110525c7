package spindown

import (
	"math"
	"time"
)

const (
	// spentFreely is the share of the budget that is not held back, so a quiet disk stops as early as it can.
	spentFreely = 0.25
	// longRest is a pause that a working day does not have. No stop waits for longer.
	longRest = 2 * time.Hour

	// longestTypical keeps one night from hiding the next morning's short pauses.
	longestTypical = time.Hour
	// newestWeight lets the typical pause follow the last three or so.
	newestWeight = 0.3
	// paceDivisor was fitted on generated days. From 32 to 48, their energy differs by about 1%.
	paceDivisor = 44
)

// pauses sums up the gaps that were long enough to sleep in, whether or not the disk did.
type pauses struct {
	typical  time.Duration // a moving geometric mean
	restedAt time.Time     // the end of the latest longRest
}

func (p *pauses) add(end time.Time, length time.Duration) {
	change := float64(min(length, longestTypical)) / float64(p.typical)
	p.typical = time.Duration(float64(p.typical) * math.Pow(change, newestWeight))
	if length >= longRest {
		p.restedAt = end
	}
}

// budgetedIdle is the least idle time worth a spin-up, given how much of the budget is left. Without it a
// busy morning would spend the whole budget on short naps, and the disk would spin all night.
func (p *Policy) budgetedIdle() time.Duration {
	spent := min(float64(p.spentAt(p.lastNeeded))/float64(p.settings.MaxSpinUps), 1)
	switch {
	case spent < spentFreely:
		return 0
	case p.lastNeeded.Sub(p.pauses.restedAt) < budgetPeriod:
		return p.pacedIdle()
	default:
		return p.restlessIdle(spent)
	}
}

// pacedIdle is for a disk that has long rests, and so has much to lose by running out. It is the longer, the
// further the recent pauses fall short of the pace. So naps are passed over early, while that costs minutes.
func (p *Policy) pacedIdle() time.Duration {
	pace := float64(p.pace())
	return min(time.Duration(pace*math.Sqrt(pace/float64(p.pauses.typical))/paceDivisor), longRest)
}

// pace is how long each spin-up has to last on average, for the budget never to run out. Each that was
// spent comes back after a day, so yesterday's hardly count if they are about to.
func (p *Policy) pace() time.Duration {
	limit, now := p.settings.MaxSpinUps, p.lastNeeded
	spent := p.spinUps[len(p.spinUps)-min(p.spentAt(now), limit):]
	pace := budgetPeriod / time.Duration(limit)
	for returned, at := range spent {
		inHand := max(limit-len(spent)+returned, 1)
		pace = max(pace, at.Add(budgetPeriod).Sub(now)/time.Duration(inHand))
	}
	return pace
}

// restlessIdle is for a disk that has shown no long rest to save up for. It takes naps until late in the budget.
func (p *Policy) restlessIdle(spent float64) time.Duration {
	limit := float64(p.settings.MaxSpinUps)
	// It rises geometrically, to half of the time that each spin-up has to last on average.
	least := float64(p.settings.BreakEven) / 4
	most := max(float64(budgetPeriod)/limit/2, least)
	idle := time.Duration(least * math.Pow(most/least, (spent-spentFreely)/(1-spentFreely)))
	// Once the last spin-up is spent, the disk may spin for most of a day. So the last few are left for the evening.
	const lastFew, lastShare = 4, 0.2
	if left := max(math.Round(limit*(1-spent)), 1); left <= min(lastFew, lastShare*limit) {
		idle = max(idle, longRest/time.Duration(left))
	}
	return idle
}
