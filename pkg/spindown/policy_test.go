package spindown

import (
	"math/rand/v2"
	"testing"
	"time"
)

var policyEpoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// pacedDisk lets a Policy run a disk through idle gaps, and costs them in seconds of idling saved.
type pacedDisk struct {
	*Policy
	now     time.Time
	cost    time.Duration
	spinUps []time.Time
}

func newPacedDisk(settings Settings) *pacedDisk {
	return &pacedDisk{Policy: NewPolicy(settings, policyEpoch), now: policyEpoch}
}

func (d *pacedDisk) idle(gap time.Duration) {
	up := d.SleepAt(d.now).Sub(d.now)
	d.now = d.now.Add(gap)
	d.cost += min(up, gap)
	d.Needed(d.now)
	if up < gap {
		d.cost += defaultBreakEven
		d.SpunUp(d.now)
		d.spinUps = append(d.spinUps, d.now)
	}
}

func TestFixedTimeoutAndNever(t *testing.T) {
	p := NewPolicy(Settings{Idle: 10 * time.Second}, policyEpoch)
	p.Needed(policyEpoch.Add(time.Hour))
	if got := p.SleepAt(policyEpoch.Add(2 * time.Hour)).Sub(policyEpoch); got != time.Hour+10*time.Second {
		t.Errorf("it sleeps after %v", got)
	}
	p.Configure(Settings{Idle: Never})
	if p.Timeout() != Never || p.SleepAt(policyEpoch).Year() < 2050 {
		t.Errorf("with Never it sleeps at %v", p.SleepAt(policyEpoch))
	}
}

func TestLearnedTimeoutIsNearTheBestFixedOne(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	seconds := func(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
	for name, gap := range map[string]func(i int) time.Duration{
		"every 20 s":       func(int) time.Duration { return 20 * time.Second },
		"every 60 s":       func(int) time.Duration { return time.Minute },
		"at random, 25 s":  func(int) time.Duration { return seconds(25 * random.ExpFloat64()) },
		"at random, 5 min": func(int) time.Duration { return seconds(300 * random.ExpFloat64()) },
		"bursts": func(i int) time.Duration {
			if i%10 == 0 {
				return time.Hour
			}
			return 5 * time.Second
		},
		"busy, then quiet": func(i int) time.Duration { return seconds(float64(15 + i/2500*600)) },
	} {
		gaps := make([]time.Duration, 5000)
		for i := range gaps {
			gaps[i] = gap(i)
		}
		cost := func(idle time.Duration) float64 {
			d := newPacedDisk(Settings{Idle: idle})
			for _, gap := range gaps {
				d.idle(gap)
			}
			return d.cost.Seconds()
		}
		best := cost(Never)
		for idle := time.Second; idle < 20*time.Minute; idle += idle / 4 {
			best = min(best, cost(idle))
		}
		if learned := cost(Auto); learned > 1.06*best {
			t.Errorf("%s: learning cost %.3f times the best fixed timeout", name, learned/best)
		}
	}
}

func TestNoDayHasMoreSpinUpsThanTheBudget(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		limit := 1 + random.IntN(400)
		d := newPacedDisk(Settings{Idle: time.Duration(seed%2) * 10 * time.Second, MaxSpinUps: limit})
		for d.now.Sub(policyEpoch) < 5*budgetPeriod {
			d.idle(time.Duration(random.ExpFloat64() * random.ExpFloat64() * float64(3*time.Minute)))
		}
		if len(d.spinUps) <= limit {
			t.Errorf("seed %d: only %d spin-ups in five days, of %d a day", seed, len(d.spinUps), limit)
		}
		for i := limit; i < len(d.spinUps); i++ {
			if span := d.spinUps[i].Sub(d.spinUps[i-limit]); span < budgetPeriod {
				t.Fatalf("seed %d: %d spin-ups in %v", seed, limit+1, span)
			}
		}
	}
}

func TestABusyDayLeavesASpinUpForTheNight(t *testing.T) {
	d := newPacedDisk(Settings{MaxSpinUps: 24})
	for range 12 * 12 {
		d.idle(5 * time.Minute)
	}
	if up := d.SleepAt(d.now).Sub(d.now); up > 30*time.Minute {
		t.Errorf("after %d spin-ups the disk stays up for %v", len(d.spinUps), up)
	}
}

func TestAWorkingDayWithLongPausesLeavesSpinUpsForTheEvening(t *testing.T) {
	d := newPacedDisk(Settings{MaxSpinUps: 24})
	for range 26 {
		d.idle(25 * time.Minute)
	}
	if len(d.spinUps) > 20 {
		t.Errorf("it took %d spin-ups", len(d.spinUps))
	}
}

func TestAfterANightsRestNapsArePassedOver(t *testing.T) {
	for rest, passedOver := range map[time.Duration]bool{time.Hour: false, 8 * time.Hour: true} {
		d := newPacedDisk(Settings{MaxSpinUps: 24})
		d.idle(rest)
		for range 30 {
			d.idle(2 * time.Minute)
		}
		if spent := len(d.spinUps); (spent <= 6) != passedOver {
			t.Errorf("after a rest of %v, an hour of naps took %d spin-ups", rest, spent)
		}
	}
}

func TestSpinUpsThatAreAboutToComeBackHardlyCount(t *testing.T) {
	timeoutAfter := func(rest time.Duration) time.Duration {
		d := newPacedDisk(Settings{Idle: time.Second, MaxSpinUps: 24})
		for range 20 {
			d.idle(time.Minute)
		}
		d.idle(rest)
		d.Configure(Settings{MaxSpinUps: 24})
		return d.SleepAt(d.now).Sub(d.now)
	}
	if early, late := timeoutAfter(3*time.Hour), timeoutAfter(23*time.Hour); early < 30*time.Minute || late > 10*time.Minute {
		t.Errorf("with three spin-ups left, it waits %v if more come in 21 hours, and %v if in one", early, late)
	}
}

func TestALongRestIsRememberedForADayAndAcrossARestart(t *testing.T) {
	d := newPacedDisk(Settings{MaxSpinUps: 24})
	d.idle(8 * time.Hour)
	for range 5 {
		d.idle(time.Hour)
	}
	saved, err := d.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	for since, paced := range map[time.Duration]bool{time.Minute: true, 20 * time.Hour: false} {
		now := d.now.Add(since)
		p := NewPolicy(d.settings, now)
		if err := p.UnmarshalBinary(saved); err != nil {
			t.Fatal(err)
		}
		p.SpunUp(now)
		if up := p.SleepAt(now).Sub(now); (up > time.Minute) != paced {
			t.Errorf("%v later it stays up for %v", since, up)
		}
	}
}

func TestLearningAndBudgetSurviveARestart(t *testing.T) {
	d := newPacedDisk(Settings{Idle: time.Second, MaxSpinUps: 10})
	for range 10 {
		d.idle(time.Hour)
	}
	saved, err := d.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	restart := func(settings Settings, now time.Time) *Policy {
		p := NewPolicy(settings, now)
		if err := p.UnmarshalBinary(saved); err != nil {
			t.Fatal(err)
		}
		return p
	}
	if learned, fresh := restart(Settings{}, d.now).Timeout(), NewPolicy(Settings{}, d.now).Timeout(); learned > fresh/4 {
		t.Errorf("the timeout is %v after a restart, and %v with nothing learned", learned, fresh)
	}
	if got, want := restart(d.settings, d.now).SleepAt(d.now), d.spinUps[0].Add(budgetPeriod); !got.Equal(want) {
		t.Errorf("with the budget spent it sleeps at %v; want %v", got, want)
	}
	past := policyEpoch.AddDate(-5, 0, 0)
	if up := restart(d.settings, past).SleepAt(past).Sub(past); up > budgetPeriod {
		t.Errorf("with the clock set back it stays up for %v", up)
	}
}

func FuzzPolicyUnmarshalBinary(f *testing.F) {
	saved, _ := NewPolicy(Settings{}, policyEpoch).MarshalBinary()
	f.Add(saved)
	f.Add(saved[:len(saved)/2])
	f.Add([]byte(`{"version":1,"weights":[[0],[-1]]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		d := newPacedDisk(Settings{MaxSpinUps: 2})
		before := d.learner
		if err := d.UnmarshalBinary(data); err != nil && d.learner != before {
			t.Fatal("a refused record changed the policy")
		}
		d.idle(time.Hour)
		if up := d.SleepAt(d.now).Sub(d.now); up <= 0 || up > budgetPeriod {
			t.Fatalf("it stays up for %v", up)
		}
	})
}
