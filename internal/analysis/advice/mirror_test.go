package advice

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/analysis/trace/tracetest"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

const (
	paperBlock    = 4096
	paperBlocks   = 2000
	paperRequests = 200_000
)

// paperLoad sends a share of the requests, 30% of them writes, to the remaining share of the blocks.
func paperLoad(skew float64, blocks int, seed uint64) func(int) trace.Request {
	random := rand.New(rand.NewPCG(seed, 0))
	hot := int(math.Round(float64(blocks) * (1 - skew)))
	return func(int) trace.Request {
		r := trace.Request{Offset: int64(random.IntN(hot)) * paperBlock, Length: paperBlock}
		if random.Float64() >= skew {
			r.Offset = int64(hot+random.IntN(blocks-hot)) * paperBlock
		}
		if random.Float64() < 0.3 {
			r.Op = trace.Write
		}
		return r
	}
}

// paperMirror advises on the paper's array. The paper gives no timings, so these are assumed for a drive of
// 1995: 13.9 ms a turn, 2.3 ms to transfer a block, and seeks of 1 + 21.5·√d ms.
func paperMirror(t *testing.T, skew, share float64) *Mirror {
	options := usualOptions()
	options.SetSize, options.Array.MirrorShare = paperBlock, share
	options.Drive = &diskmodel.Model{
		RotationMs: 13.9, Curve: diskmodel.Curve{C0: 1 + 13.9/2 + 2.3, C1: 21.5, DTh: 1}, Capacity: 1 << 30, ReadSize: paperBlock,
	}
	return mustAdvise(t, tracetest.Generate(t, paperRequests, paperLoad(skew, paperBlocks, 1)), options).Mirror
}

// measureMigrations runs a mirror of the given size, on other requests than the prediction saw.
func measureMigrations(skew float64, blocks, mirrored int) float64 {
	mirror, load := newLRU(mirrored, blocks), paperLoad(skew, blocks, 2)
	var writes, migrations float64
	for i := range paperRequests / 2 {
		r := load(i)
		full := mirror.Free() == 0
		if hit := mirror.use(r.Offset/paperBlock, r.Op == trace.Write); r.Op == trace.Write && full {
			if writes++; !hit {
				migrations++
			}
		}
	}
	return migrations / writes
}

func TestPredictedMigrationsMatchASmallerMirror(t *testing.T) {
	racetest.Skip(t)
	for skew, present := range map[float64]float64{0.9: 0.3, 0.8: 0.5} {
		mirror := paperMirror(t, skew, present)
		for _, p := range mirror.Curve {
			mirrored := int(math.Round(float64(p.SizeBytes) / paperBlock))
			// The mirror holds half as much as its space, and RAID5 five sixths.
			refilled := paperBlocks * (p.Share/2 + (1-p.Share)*5/6) / (present/2 + (1-present)*5/6)
			fixed, proportional := measureMigrations(skew, paperBlocks, mirrored), measureMigrations(skew, int(refilled), mirrored)
			t.Logf("skew %v, mirror %v: fixed %.1f%% predicted, %.1f%% measured; proportional %.1f%%, %.1f%%", skew, p.Share,
				100*p.Fixed.MigrationRatio, 100*fixed, 100*p.Proportional.MigrationRatio, 100*proportional)
			if math.Abs(p.Fixed.MigrationRatio-fixed) > 0.05 || math.Abs(p.Proportional.MigrationRatio-proportional) > 0.05 {
				t.Errorf("skew %v, mirror %v: more than 5 points off", skew, p.Share)
			}
		}
	}
}

func TestPapersMeasuredLoadsLieBetweenPlainAndCorrected(t *testing.T) {
	racetest.Skip(t)
	measured := map[float64]float64{0.1: 600, 0.2: 850, 0.3: 850}
	for _, p := range paperMirror(t, 0.9, 0.3).Curve {
		if want, ok := measured[p.Share]; ok {
			got := p.Proportional
			t.Logf("mirror %v: %.0f a second, corrected %.0f; the paper measured %v", p.Share, got.Load, got.CorrectedLoad, want)
			if got.Load > want || got.CorrectedLoad < want {
				t.Fail()
			}
			delete(measured, p.Share)
		}
	}
	if len(measured) > 0 {
		t.Errorf("no load for %v", measured)
	}
}

func TestCostFormula(t *testing.T) {
	// An access takes 10 ms within a mirror of 3% (d = 0.01), 9 + 10·√d ms elsewhere, and a turn takes 8 ms.
	drive := timing{&diskmodel.Model{RotationMs: 8, Curve: diskmodel.Curve{C0: 9, C1: 10, DTh: 1}, ReadSize: 512}, 512}
	average, far := 9+10/math.Sqrt(3), 9+10/math.Sqrt(2)
	plain, corrected := arrayCost(0.25, 0.4, 0.03, drive)
	if want := 1.25*average + 0.1*(3*average+16); math.Abs(1000*plain-want) > 1e-9 {
		t.Errorf("plain: got %v s, want %v ms", plain, want)
	}
	if want := 0.45*10 + 0.3*far + 0.5*10 + 0.1*(10+2*far+16); math.Abs(1000*corrected-want) > 1e-9 {
		t.Errorf("corrected: got %v s, want %v ms", corrected, want)
	}
}
