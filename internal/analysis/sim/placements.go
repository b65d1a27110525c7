package sim

import (
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// Placements compares the ways to choose extents, with the whole cache taken as a tier.
type Placements struct {
	Extents int `json:"extents"`
	Epochs  int `json:"epochs"`
	// Measured is whether the disk's latencies are the trace's own. Otherwise they are modelled.
	Measured bool              `json:"measured_latencies"`
	Scores   []placement.Score `json:"scores"`
}

func isTimed(info trace.Info) bool { return info.Timed > info.Requests/2 }

// diskLatencies returns a function that gives each request's time on a disk with no cache.
func diskLatencies(info trace.Info, config Config) func(trace.Request) time.Duration {
	if isTimed(info) {
		return func(r trace.Request) time.Duration { return r.Service }
	}
	drive := config.Drive
	if drive.Mechanics == nil {
		drive.Mechanics = diskmodel.Reference(config.DiskSize) // without seeks there is nothing to predict
	}
	arm := newArm(drive, config.DiskSize)
	return func(r trace.Request) time.Duration { return arm.serve(r.Offset, r.Length) }
}

func comparePlacements(requests *trace.Reader, config Config) (*Placements, error) {
	p := &Placements{Extents: int(config.CacheSize / placement.ExtentSize), Measured: isTimed(requests.Info())}
	comparison, latency := placement.NewComparison(p.Extents), diskLatencies(requests.Info(), config)
	for r := range requests.All() {
		comparison.Add(r.Time, r.Offset, r.Length, r.Op == trace.Write, latency(r))
	}
	p.Scores, p.Epochs = comparison.Finish()
	return p, requests.Err()
}

// forecast is the oracle's choice of extents for the epoch that begins at a given time.
type forecast struct {
	from time.Duration
	best []placement.Extent
}

// forecastEpochs ranks each epoch's extents by the time that their reads would take. The cache absorbs
// writes wherever they fall, so those gain nothing.
func forecastEpochs(requests *trace.Reader, config Config, room int) ([]forecast, error) {
	var all []forecast
	tracker, latency := placement.NewTracker(), diskLatencies(requests.Info(), config)
	from := time.Duration(0)
	for r := range requests.All() {
		if r.Time >= from+placement.Epoch {
			all = append(all, forecast{from, tracker.Rank(placement.Oracle, room)})
			tracker, from = placement.NewTracker(), r.Time.Truncate(placement.Epoch)
		}
		if took := latency(r); r.Op == trace.Read {
			tracker.Add(r.Offset, r.Length, false)
			tracker.Timed(r.Offset, placement.Disk, r.Time, took)
		}
	}
	return append(all, forecast{from, tracker.Rank(placement.Oracle, room)}), requests.Err()
}
