package sim

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
)

func TestTheVerdictIsAgainstATimerAndNetOfTheSSD(t *testing.T) {
	writes := func(count int, pause time.Duration) *workload {
		return newWorkload(1).scatter(trace.Write, 0, mib, count, pause)
	}
	for _, c := range []struct {
		w        *workload
		ssdWatts float64
		want     string // "" if it is worth it
	}{
		{writes(600, time.Minute), 0.5, ""},
		{writes(600, time.Minute), 5, "the SSD's own power"},
		{writes(3, day), 0.5, "a plain timer already"},
		{newWorkload(1).scatter(trace.Read, 0, 4000*gib, 200, 5*time.Second), 0.5, "needs the disk too often"},
	} {
		config := defaults(gib)
		config.SSDWatts, config.FillBudget = c.ssdWatts, 1
		r := c.w.run(t, config)
		s, text := r.Saving, r.summary(config)
		if s.WorthIt != (c.want == "") || s.WorthIt == strings.Contains(text, "not worth it") || !strings.Contains(text, c.want) {
			t.Errorf("%+v: %s", s, text)
		}
		if want := r.Baselines.HDIdle.KWhPerYear - r.KWhPerYear - c.ssdWatts*8.766; math.Abs(s.AgainstHDIdle-want) > 0.05 {
			t.Errorf("%v kWh against the timer; want %v", s.AgainstHDIdle, want)
		}
	}
}

// Twelve spin-ups in six hours: the limit of 24 lasts for half of the day.
func TestAYearKeepsToTheSpinUpLimit(t *testing.T) {
	config := defaults(gib)
	config.Idle = time.Minute
	r := newWorkload(1).scatter(trace.Read, 0, 4000*gib, 13, 30*time.Minute).run(t, config)
	if s := r.Saving; r.SpinUpsPerDay != 48 || s.SpinUpsPerDay != 24 || math.Abs(s.DiskKWh-(r.KWhPerYear+r.Baselines.AlwaysOn.KWhPerYear)/2) > 1e-9 {
		t.Errorf("%v spin-ups a day and %v kWh give %+v", r.SpinUpsPerDay, r.KWhPerYear, s)
	}
	if text := r.summary(config); !strings.Contains(text, "spin up 24.0 times") {
		t.Error(text)
	}
}
