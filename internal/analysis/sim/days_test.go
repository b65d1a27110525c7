package sim

import (
	"math"
	"os"
	"testing"

	"github.com/ssdcached/ssdcached/internal/analysis/trace/homeday"
)

func TestGeneratedDays(t *testing.T) {
	long(t)
	days, soak := uint64(4), os.Getenv("SSDCACHED_SOAK") != ""
	if soak {
		days = 50
	}
	config, logSum, worst := defaults(64*gib), 0.0, 0.0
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
	mean := math.Exp(logSum / float64(days))
	if t.Logf("against hd-idle: %.3f in geometric mean, and %.3f at worst", mean, worst); soak && mean > 0.5 {
		t.Error("the mean is over a half")
	}
}
