package policy

import (
	"math"
	"testing"
	"time"
)

func TestTheBudgetGoesOnAfterARestart(t *testing.T) {
	const daily, year = 100 * mib, 365 * day
	before := newRig(256, Settings{FillBudget: daily})
	before.Filled(start.Add(time.Hour), 256*mib+70*mib)
	stored, _ := before.Wear(start.Add(2 * time.Hour))
	for name, c := range map[string]struct {
		wear           Wear
		restart, renew time.Duration // after start
		left           int64
	}{
		"the same day":       {stored, 5 * time.Hour, day, 30 * mib},
		"days later":         {stored, 3*day + time.Hour, 4 * day, daily},
		"the clock set back": {stored, -10*year - time.Hour, -10*year - time.Hour + day, 30 * mib},
		"nothing stored":     {Wear{}, 0, day, 256*mib + daily},
		"absurd numbers":     {Wear{start, math.MaxInt64, math.MaxInt64}, 0, day, 0},
		"negative numbers":   {Wear{start, math.MinInt64, -1}, 0, day, daily},
	} {
		now := start.Add(c.restart)
		p := New(newRig(256, Settings{}).sets, Settings{FillBudget: daily}, now)
		p.ResumeWear(now, c.wear)
		wear, left := p.Wear(now)
		if left != c.left || !wear.DayEnd().Equal(start.Add(c.renew)) {
			t.Errorf("%s: %d bytes are left until %v", name, left, wear.DayEnd())
		}
		if _, left = p.Wear(wear.DayEnd()); left != daily+wear.FirstFill {
			t.Errorf("%s: the next day has %d bytes", name, left)
		}
	}
}
