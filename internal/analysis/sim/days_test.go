package sim

import (
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace/homeday"
)

// clairvoyant sleeps through the whole of the longest pauses between a run's needs, as many as the limit allows.
// Fetching ahead and write-back cost it their transfer, but shorten no pause. So no timeout does better on those needs.
type clairvoyant struct {
	pauses   []time.Duration
	lastNeed time.Duration
}

func (c *clairvoyant) need(from, to time.Duration) {
	if pause := from - c.lastNeed; pause > Reference.BreakEven() {
		c.pauses = append(c.pauses, pause)
	}
	c.lastNeed = to
}

func (c *clairvoyant) joules(r *Result, limit int) float64 {
	if slices.Sort(c.pauses); limit > 0 {
		c.pauses = c.pauses[max(len(c.pauses)-limit, 0):]
	}
	asleep := max(r.DurationSeconds-c.lastNeed.Seconds(), 0) // which no spin-up ends
	for _, pause := range c.pauses {
		asleep += pause.Seconds()
	}
	d := Reference
	return r.Joules - (d.IdleWatts-d.StandbyWatts)*(asleep-r.StandbySeconds) + d.SpinUpJoules*float64(len(c.pauses)-r.SpinUps)
}

// playDays returns the energy against hd-idle's, in geometric mean.
func playDays(t *testing.T, days uint64, config Config) (mean float64) {
	var logSum, worst, logBounds, worstBound float64
	var spinUps, mostSpinUps int
	config.DiskSize = homeday.DiskSize
	for seed := range days {
		requests, jobs := homeday.Generate(seed, 1)
		var best clairvoyant
		config.needed = best.need
		r := (&workload{requests: requests}).run(t, config)
		ratio := r.Joules / r.Baselines.HDIdle.Joules
		logSum, worst = logSum+math.Log(ratio), max(worst, ratio)
		bound := best.joules(r, config.MaxSpinUps) / r.Baselines.HDIdle.Joules
		logBounds, worstBound = logBounds+math.Log(bound), max(worstBound, bound)
		spinUps, mostSpinUps = spinUps+r.SpinUps, max(mostSpinUps, r.SpinUps)
		t.Logf("seed %d: %.0f kJ, %.3f times hd-idle's, %d spin-ups, %d GiB filled, %v", seed, r.Joules/1000, ratio, r.SpinUps, r.FilledBytes/gib, jobs)
		if ratio > 1.05 || r.FilledBytes > 2*config.CacheSize {
			t.Errorf("seed %d takes too much energy, or more than the first fill and a day's budget", seed)
		}
		if ratio < bound {
			t.Errorf("seed %d beats a sleeper that knows the future, at %.3f", seed, bound)
		}
	}
	mean = math.Exp(logSum / float64(days))
	t.Logf("against hd-idle: %.3f in geometric mean, and %.3f at worst, with %.1f spin-ups a day and %d at most", mean, worst, float64(spinUps)/float64(days), mostSpinUps)
	t.Logf("knowing the future: %.3f in geometric mean, and %.3f at worst", math.Exp(logBounds/float64(days)), worstBound)
	return mean
}

func TestGeneratedDays(t *testing.T) {
	long(t)
	config := defaults(64 * gib)
	if os.Getenv("SSDCACHED_SOAK") == "" {
		playDays(t, 4, config)
		return
	}
	// The aim is a half. The default limit on spin-ups stands in the way: see docs/performance.md.
	if playDays(t, 50, config) > 0.64 {
		t.Error("with the defaults, the mean is over 0.64")
	}
	if config.MaxSpinUps = 0; playDays(t, 50, config) > 0.5 {
		t.Error("with no limit on spin-ups, the mean is over a half")
	}
}
