package calibrate

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/simdrive"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

var seeds = flag.Uint64("seeds", 1, "how many seeds to try")

// paperCurves is table 4 of the paper, in the order of simdrive.PaperDrives.
var paperCurves = []diskmodel.Curve{
	{C0: 8.47, C1: 16.8, DTh: 0.94},
	{C0: 4.98, C1: 22.1, DTh: 0.64},
	{C0: 7.86, C1: 15.9, DTh: 0.30},
}

func noProgress(int64, int64) {}

func largestGap(a, b diskmodel.Curve) (gap float64) {
	for i := range 1001 {
		gap = max(gap, math.Abs(a.At(float64(i)/1000)-b.At(float64(i)/1000)))
	}
	return gap
}

func TestRecoversThePapersDrives(t *testing.T) {
	racetest.Skip(t)
	for name, plan := range map[string]Plan{"full": Full, "quick": Quick} {
		for i, spec := range simdrive.PaperDrives() {
			for seed := range *seeds {
				t.Run(fmt.Sprintf("%s/%s/seed=%d", name, spec.Name, seed), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						start := time.Now()
						result, err := Drive(t.Context(), simdrive.New(spec, seed), plan, seed, noProgress)
						if err != nil {
							t.Fatal(err)
						}
						took, turnError, gap := time.Since(start), math.Abs(result.RotationMs-spec.TurnMs), largestGap(result.Curve, paperCurves[i])
						t.Logf("rotation off by %.3f ms, curve by %.3f ms, %.1f%% in band, took %v", turnError, gap, 100*result.InBand, units.Duration(took))
						if turnError > 0.1 || gap > 0.5 || len(result.Warnings) > 0 {
							t.Errorf("got %+v, warnings %q", result.Model, result.Warnings)
						}
						if plan == Quick && took > 80*time.Second {
							t.Errorf("the quick plan took %v", took)
						}
						if ratio := result.Zones[0] / result.Zones[zoneCount-1]; ratio < 1.8 || ratio > 2.05 {
							t.Errorf("the outer zone is %.2f times as fast as the inner, want nearly 2", ratio)
						}
					})
				})
			}
		}
	}
}

// timed is a device whose reads take what a function says.
type timed struct {
	size int64
	take func(p []byte, offset int64) time.Duration
}

func (d timed) Size() int64 { return d.size }

func (d timed) ReadAt(p []byte, offset int64) (int, error) {
	time.Sleep(d.take(p, offset))
	return len(p), nil
}

func TestSaysWhenADeviceDoesNotSpin(t *testing.T) {
	racetest.Skip(t)
	random := rand.New(rand.NewPCG(1, 1))
	for name, c := range map[string]struct {
		size     int64
		ms       func() float64
		wantWord string
	}{
		"SSD":           {units.TiB, func() float64 { return 0.08 + 0.05*random.ExpFloat64() }, "SSD"},
		"throttled":     {units.TiB, func() float64 { return 6.6 + 0.1*random.Float64() }, "vary by 0.1 ms"},
		"network":       {units.TiB, func() float64 { return 3 + 8*random.Float64() }, "no longer"},
		"too small":     {units.MiB, func() float64 { return 8 }, "at least"},
		"wildly uneven": {units.TiB, func() float64 { return 200 * random.ExpFloat64() }, "vary by"},
	} {
		synctest.Test(t, func(t *testing.T) {
			disk := timed{c.size, func([]byte, int64) time.Duration { return diskmodel.Duration(c.ms()) }}
			_, err := Drive(t.Context(), disk, Quick, 1, noProgress)
			if !errors.As(err, new(*NotSpinningError)) || !strings.Contains(err.Error(), c.wantWord) {
				t.Errorf("%s: got %v, want a refusal with %q", name, err, c.wantWord)
			}
		})
	}
}

func TestNoticesTheDrivesCache(t *testing.T) {
	racetest.Skip(t)
	synctest.Test(t, func(t *testing.T) {
		spec, random := simdrive.PaperDrives()[0], rand.New(rand.NewPCG(1, 1))
		drive := simdrive.New(spec, 1)
		disk := timed{spec.Capacity, func(p []byte, offset int64) time.Duration {
			if len(p) < streamSize && random.Float64() < 0.4 {
				return 200 * time.Microsecond
			}
			_, _ = drive.ReadAt(p, offset)
			return 0
		}}
		result, err := Drive(t.Context(), disk, Plan{time.Second, 4000, 8000}, 1, noProgress)
		if err != nil {
			t.Fatal(err)
		}
		if gap := largestGap(result.Curve, paperCurves[0]); gap > 0.5 || math.Abs(result.RotationMs-spec.TurnMs) > 0.1 {
			t.Errorf("cache hits bent the model: %+v", result.Model)
		}
		if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "drive's cache") {
			t.Errorf("warnings are %q", result.Warnings)
		}
	})
}

func TestSurvivesABadSectorAndStopsWhenAsked(t *testing.T) {
	racetest.Skip(t)
	synctest.Test(t, func(t *testing.T) {
		spec := simdrive.PaperDrives()[0]
		drive := simdrive.New(spec, 1)
		drive.PlantUnreadable(spec.Capacity/32 + 5*units.MiB)
		result, err := Drive(t.Context(), drive, Quick, 1, noProgress)
		if err != nil || len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "ssdcached scan") {
			t.Errorf("got %+v, %v", result, err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := Drive(ctx, drive, Full, 1, noProgress); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

// BenchmarkFit fits as many samples as the paper took.
func BenchmarkFit(b *testing.B) {
	random, samples := rand.New(rand.NewPCG(1, 1)), make([]Sample, Full.RandomReads)
	for i := range samples {
		d := random.Float64()
		samples[i] = Sample{d, paperCurves[1].At(d) + 8.3*(random.Float64()-0.5)}
		if random.Float64() < 0.07 {
			samples[i].Ms += 25 * random.Float64()
		}
	}
	for b.Loop() {
		Fit(samples, 8.3)
	}
}
