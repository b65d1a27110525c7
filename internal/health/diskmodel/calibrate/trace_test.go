package calibrate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/analysis/trace/tracetest"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

func TestFitsARealDrive(t *testing.T) {
	racetest.Skip(t)
	reader := tracetest.Open(t, "atlas10k.trace")
	const turn = 60_000.0 / 10025
	for _, given := range []float64{turn, 0} {
		result, err := Trace(reader.All(), reader.Info().Size, given)
		if err != nil {
			t.Fatal(err)
		}
		// Scored on every long seek, whatever the fit chose to leave out.
		var previous, reads, errorSum, inBand float64
		for request := range reader.All() {
			d := math.Abs(float64(request.Offset)-previous) / float64(reader.Info().Size)
			if previous = float64(request.Offset); request.Op == trace.Read && d >= 0.01 {
				miss := math.Abs(diskmodel.Milliseconds(request.Service) - result.At(d))
				reads, errorSum = reads+1, errorSum+miss
				if miss <= result.RotationMs/2 {
					inBand++
				}
			}
		}
		t.Logf("rotation %s as %.3f ms: error %.3f ms, %.1f%% of %.0f in band", result.RotationFrom, result.RotationMs, errorSum/reads, 100*inBand/reads, reads)
		if errorSum/reads > 1.1*turn/4 || inBand/reads < 0.9 || math.Abs(result.RotationMs-turn) > 0.2 {
			t.Errorf("got %+v", result.Model)
		}
		if math.Abs(result.MAEMs-errorSum/reads) > 0.02 || math.Abs(result.InBand-inBand/reads) > 0.01 {
			t.Errorf("it reports an error of %.3f ms and %.3f in band", result.MAEMs, result.InBand)
		}
	}
}

type workload struct {
	name                  string
	rpm                   float64
	curve                 diskmodel.Curve
	hitMs, hits           float64 // what an answer from the cache takes, and their share
	late, queued, blurMs  float64
	requests              int
	turnTolerance, gapMax float64
}

func (w workload) generate(t *testing.T, seed uint64) *trace.Reader {
	const size = 2 * units.GiB
	random, turn := rand.New(rand.NewPCG(seed, 3)), 60_000/w.rpm
	var requests []trace.Request
	var now time.Duration
	var head int64
	for range w.requests {
		request := trace.Request{Time: now, Offset: random.Int64N(size/4096) * 4096, Length: 4096}
		ms := w.curve.At(math.Abs(float64(request.Offset-head))/size) + turn*(random.Float64()-0.5) + w.blurMs*random.NormFloat64()
		switch luck := random.Float64(); {
		case random.Float64() < 0.3:
			request.Op, ms = trace.Write, 0.6
		case luck < w.hits:
			ms = w.hitMs * (1 + 0.1*random.Float64())
		case luck < w.hits+w.late:
			ms += turn * float64(1+random.IntN(2))
		case luck < w.hits+w.late+w.queued && len(requests) > 0:
			last := requests[len(requests)-1]
			request.Time, ms = last.Time+time.Microsecond, ms+diskmodel.Milliseconds(last.Service)
		}
		request.Service, head = diskmodel.Duration(ms), request.Offset
		requests, now = append(requests, request), request.Time+request.Service+time.Millisecond
	}
	return tracetest.Generate(t, len(requests), func(i int) trace.Request { return requests[i] })
}

func TestFitsOtherKindsOfTrace(t *testing.T) {
	racetest.Skip(t)
	for _, w := range []workload{
		{"3,600 rpm, slow bus", 3600, diskmodel.Curve{C0: 14, C1: 24, DTh: 0.2}, 2.5, 0.2, 0.02, 0, 0.5, 10_000, 0.4, 1},
		{"15,000 rpm", 15000, diskmodel.Curve{C0: 2.7, C1: 6, DTh: 0.4}, 0.2, 0.1, 0.02, 0, 0.1, 10_000, 0.1, 0.3},
		{"mostly hits", 5400, diskmodel.Curve{C0: 10, C1: 16, DTh: 0.3}, 1.8, 0.7, 0, 0, 0.3, 20_000, 0.3, 0.7},
		{"many late", 7200, diskmodel.Curve{C0: 6, C1: 14, DTh: 0.5}, 0, 0, 0.2, 0, 0.2, 10_000, 0.3, 0.5},
		{"queues", 7200, diskmodel.Curve{C0: 6, C1: 14, DTh: 0.1}, 0, 0, 0, 0.4, 0.2, 20_000, 0.2, 0.5},
		{"short", 7200, diskmodel.Curve{C0: 6, C1: 14, DTh: 0.5}, 0, 0, 0.02, 0, 0.2, 600, 0.5, 2},
	} {
		for seed := range *seeds {
			t.Run(fmt.Sprintf("%s/seed=%d", w.name, seed), func(t *testing.T) {
				reader := w.generate(t, seed)
				for _, given := range []float64{60_000 / w.rpm, 0} {
					result, err := Trace(reader.All(), reader.Info().Size, given)
					if err != nil {
						t.Fatal(err)
					}
					if gap := largestGap(result.Curve, w.curve); gap > w.gapMax || math.Abs(result.RotationMs-60_000/w.rpm) > w.turnTolerance || !result.Spinning {
						t.Errorf("rotation %s: got %+v, %.2f ms off", result.RotationFrom, result.Model, gap)
					}
				}
			})
		}
	}
}

func TestRefusesTracesThatShowNoSeeks(t *testing.T) {
	ssd := workload{rpm: 7200, hitMs: 0.1, hits: 1, requests: 1000}.generate(t, 1)
	_, err := Trace(ssd.All(), ssd.Info().Size, 0)
	if err == nil || !strings.Contains(err.Error(), "too quick for a seek") {
		t.Errorf("a trace of an SSD gave %v", err)
	}
	steady := workload{rpm: 7200, hitMs: 5, hits: 1, requests: 1000}.generate(t, 1)
	result, err := Trace(steady.All(), steady.Info().Size, 0)
	if err != nil || result.Spinning {
		t.Errorf("a device that always takes 5 ms gave %+v, %v", result, err)
	}
}
