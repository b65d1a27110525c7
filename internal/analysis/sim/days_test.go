package sim

import (
	"math"
	"os"
	"testing"

	"github.com/ssdcached/ssdcached/internal/analysis/trace/homeday"
)

// playDays returns the energy against hd-idle's, in geometric mean.
func playDays(t *testing.T, days uint64, config Config) (mean float64) {
	logSum, worst := 0.0, 0.0
	config.DiskSize = homeday.DiskSize
	for seed := range days {
		requests, jobs := homeday.Generate(seed, 1)
		r := (&workload{requests: requests}).run(t, config)
		ratio := r.Joules / r.Baselines.HDIdle.Joules
		logSum, worst = logSum+math.Log(ratio), max(worst, ratio)
		t.Logf("seed %d: %.0f kJ, %.3f times hd-idle's, %d spin-ups, %d GiB filled, %v", seed, r.Joules/1000, ratio, r.SpinUps, r.FilledBytes/gib, jobs)
		if ratio > 1.05 || r.FilledBytes > 2*config.CacheSize {
			t.Errorf("seed %d takes too much energy, or more than the first fill and a day's budget", seed)
		}
	}
	mean = math.Exp(logSum / float64(days))
	t.Logf("against hd-idle: %.3f in geometric mean, and %.3f at worst", mean, worst)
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
	if playDays(t, 50, config) > 0.72 {
		t.Error("with the defaults, the mean is over 0.72")
	}
	if config.MaxSpinUps = 0; playDays(t, 50, config) > 0.5 {
		t.Error("with no limit on spin-ups, the mean is over a half")
	}
}
