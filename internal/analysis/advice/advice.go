// Package advice says how large a cache a workload needs.
//
// It follows Mogi and Kitsuregawa's study of hot mirroring. Package reuse gathers a profile, from a
// trace or in the daemon, and Advise turns that into a curve and a recommendation.
package advice

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

const (
	// usable is the share of a disk's time that can be spent on requests, as in the paper.
	usable = 0.99
	// averageSeek is the mean distance between two random places, in full strokes.
	averageSeek = 1.0 / 3
	day         = 24 * time.Hour
)

// Options are what the advice assumes.
type Options struct {
	Drive  *diskmodel.Model
	Growth float64 // of the data, for a cache's proportional form

	// For traces only.
	SetSize int64
	Sizes   []int64 // in bytes, to judge beside the usual ones
	Array   Array
	// Try, if set, runs the daemon's policies on the trace. It gives errors.ErrUnsupported for a size that it cannot run.
	Try func(size int64) (Trial, error)
	// Progress, if set, is told how many requests are done.
	Progress func(done, total int64)
}

// Advice is the answer for one workload.
type Advice struct {
	Requests        int64   `json:"requests"`
	Reads           int64   `json:"reads"`
	Writes          int64   `json:"writes"`
	DurationSeconds float64 `json:"duration_seconds"`
	SetBytes        int64   `json:"set_bytes"`
	// FootprintBytes is the size of all sets that were used, or of as many as can be followed.
	FootprintBytes int64   `json:"footprint_bytes"`
	CacheBytes     int64   `json:"cache_bytes,omitempty"`
	Growth         float64 `json:"growth"`
	AccessMs       float64 `json:"access_ms"`

	Curve  []Point `json:"curve"`
	Mirror *Mirror `json:"mirror,omitempty"`
	Trials []Trial `json:"trials,omitempty"`

	KneeBytes        int64  `json:"knee_bytes"`
	RecommendedBytes int64  `json:"recommended_bytes"`
	Recommendation   string `json:"recommendation"`

	asked     []int64 // sizes that the tables must show
	truncated bool    // the footprint is larger than can be followed
}

// Point is a cache of one size in front of a single disk.
type Point struct {
	SizeBytes     int64   `json:"size_bytes"`
	SpinUpsPerDay float64 `json:"spin_ups_per_day"`
	AsleepRatio   float64 `json:"asleep_ratio"`
	// Fixed is for the data as it is, and Proportional for data that has grown.
	Fixed        Rates `json:"fixed"`
	Proportional Rates `json:"proportional"`
}

// Rates are shares of requests, and the load that the disks sustain, in requests a second.
type Rates struct {
	MissRatio     float64 `json:"miss_ratio"`
	ReadMissRatio float64 `json:"read_miss_ratio"`
	// MigrationRatio is the share of writes that need new room, and so push other data out to the disks.
	MigrationRatio float64 `json:"migration_ratio"`
	Load           float64 `json:"load_per_second"`
	CorrectedLoad  float64 `json:"corrected_load_per_second"`
}

// FromTrace advises on a cache and on a mirror, from one pass over a trace and any trials.
func FromTrace(reader *trace.Reader, options Options) (Advice, error) {
	info := reader.Info()
	var extra []int64
	for _, size := range options.Sizes {
		extra = append(extra, max(size/options.SetSize, 1))
	}
	var start time.Time
	cache := reuse.NewCollectorOf(options.SetSize, reuse.MaxTraceSets, extra, start)
	mirror := newMirrorCollector(options.Array, options.SetSize, info.Size)
	done := int64(0)
	for r := range reader.All() {
		cache.Observe(start.Add(r.Time), reuse.Access{VolumeSize: info.Size, Offset: r.Offset, Length: r.Length, Write: r.Op == trace.Write})
		mirror.observe(r)
		if done++; done%(1<<16) == 0 && options.Progress != nil {
			options.Progress(done, info.Requests)
		}
	}
	if err := reader.Err(); err != nil {
		return Advice{}, err
	}
	advice, err := measure(cache.Profile(start.Add(info.Duration)), options, extra)
	if err != nil {
		return Advice{}, err
	}
	advice.Mirror = mirror.estimate(options.Drive, info)
	if options.Try != nil {
		err = advice.runTrials(options.Try, info.Size)
	}
	advice.recommend()
	return advice, err
}

// Advise advises from what a running cache has seen.
func Advise(p reuse.Profile, options Options) (Advice, error) {
	if p.SetSize <= 0 {
		return Advice{}, errors.New("the daemon's figures make no sense: check that it runs this version of ssdcached")
	}
	advice, err := measure(p, options, []int64{p.CacheSize / p.SetSize})
	if err == nil {
		advice.recommend()
	}
	return advice, err
}

// measure draws the curve and finds its knee.
func measure(p reuse.Profile, options Options, askedSets []int64) (Advice, error) {
	requests := p.Reads.Total + p.Writes.Total
	if requests == 0 || len(p.Sizes) == 0 {
		return Advice{}, errors.New("there has been no request to judge by: ask again after the volumes have been used, or name a trace")
	}
	a := Advice{
		Requests: requests, Reads: p.Reads.Total, Writes: p.Writes.Total, DurationSeconds: p.Duration.Seconds(),
		SetBytes: p.SetSize, FootprintBytes: p.Sets * p.SetSize, CacheBytes: p.CacheSize, Growth: options.Growth,
		truncated: p.Sets == p.MaxSets,
	}
	for _, sets := range askedSets {
		a.asked = append(a.asked, sets*p.SetSize)
	}
	// A miss moves a whole set.
	drive := timing{options.Drive, max(p.SetSize, p.Bytes/requests)}
	a.AccessMs = 1000 * drive.access(averageSeek)
	// The curve is flat beyond the grown data, and the recommendation looks one doubling past the present data.
	flat := int64(1) << bits.Len64(uint64(max(float64(p.Sets)*max(options.Growth, 2)-1, 1)))
	for _, traffic := range p.Sizes {
		if traffic.Sets > flat && !slices.Contains(askedSets, traffic.Sets) {
			continue
		}
		point := Point{
			SizeBytes:    traffic.Sets * p.SetSize,
			Fixed:        rates(p, float64(traffic.Sets), traffic, drive),
			Proportional: rates(p, float64(traffic.Sets)/options.Growth, traffic, drive),
		}
		if p.Duration > 0 {
			point.SpinUpsPerDay = float64(traffic.SpinUps) * day.Seconds() / p.Duration.Seconds()
			point.AsleepRatio = traffic.Asleep / p.Duration.Seconds() / float64(max(p.Disks, 1))
		}
		a.Curve = append(a.Curve, point)
	}
	a.KneeBytes = a.knee().SizeBytes
	return a, nil
}

// rates judges a list of the given length. The disk pays one access for each read miss and each migration.
// The plain cost takes these for random, and the corrected one uses the distances between them that were seen.
func rates(p reuse.Profile, length float64, traffic reuse.Traffic, drive timing) Rates {
	missRatio := func(length float64) float64 {
		return (p.Reads.Beyond(length) + p.Writes.Beyond(length)) / float64(p.Reads.Total+p.Writes.Total)
	}
	r := Rates{MissRatio: missRatio(length), ReadMissRatio: p.Reads.ShareBeyond(length), MigrationRatio: p.Writes.ShareBeyond(length)}
	misses := missRatio(float64(traffic.Sets)) * float64(p.Reads.Total+p.Writes.Total)
	seeking := min(float64(traffic.Seeks)/max(misses, 1), 1)
	corrected := seeking*drive.access(traffic.Travel/float64(max(traffic.Seeks, 1))) + (1-seeking)*drive.transfer()
	if r.MissRatio > 0 {
		disks := usable * float64(max(p.Disks, 1))
		r.Load, r.CorrectedLoad = disks/(r.MissRatio*drive.access(averageSeek)), disks/(r.MissRatio*corrected)
	}
	return r
}

// timing gives a drive's times, in seconds, for accesses of one length.
type timing struct {
	drive  *diskmodel.Model
	length int64
}

func (t timing) transfer() float64 {
	return float64(t.length) / t.drive.Throughput(t.drive.Capacity/2)
}

// access is the seek over a share of the stroke, half a rotation, and the transfer.
func (t timing) access(distance float64) float64 {
	included := timing{t.drive, t.drive.ReadSize}.transfer()
	return t.drive.At(distance)/1000 - included + t.transfer()
}

// readModifyWrite comes back to the same sectors one rotation later.
func (t timing) readModifyWrite(distance float64) float64 {
	return t.access(distance) + t.drive.Rotation().Seconds()
}
