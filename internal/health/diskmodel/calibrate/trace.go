package calibrate

import (
	"cmp"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

const (
	// minTraceDistance leaves out a trace's short seeks. There a read follows the last one on its
	// track or comes from the drive's read-ahead, and the platter's angle is not random.
	minTraceDistance = 0.01

	// A read this soon after one of the last few requests may be in the drive's cache.
	cacheSegments = 16
	readAhead     = 128 * units.KiB

	maxTraceSamples = 1 << 17
	// overlapSlack allows for rounding in a trace's times.
	overlapSlack = 20 * time.Microsecond
)

// Trace fits a model to a trace's service times. A rotationMs of 0 is estimated.
// Distance is counted from the previous request's address, as a share of the disk's size.
func Trace(requests iter.Seq[blockio.Request], size int64, rotationMs float64) (*Result, error) {
	result := &Result{RotationFrom: "given"}
	if rotationMs == 0 {
		result.RotationFrom = "estimated"
	}
	result.Source, result.Capacity = diskmodel.FromTrace, size

	alone, all, reads := result.collect(requests)
	chosen := alone
	if alone.seen < minSamples {
		chosen = all
		result.warn("Almost all reads overlap other requests, so their times include waiting and the model is too slow.")
	}
	if chosen.seen < minSamples {
		if int64(result.CacheHits) > reads*9/10 {
			return nil, fmt.Errorf("the traced device %w", notSpinning("%d of its %d reads were too quick for a seek", result.CacheHits, reads))
		}
		return nil, fmt.Errorf("only %d of its %d reads have a service time, missed the drive's cache and lie at least %g%% of the disk "+
			"from the previous request. A fit needs %d", chosen.seen, reads, 100*minTraceDistance, minSamples)
	}
	result.ReadSize = chosen.bytes / chosen.seen
	samples := withoutSlowHits(chosen.samples)
	result.CacheHits += len(chosen.samples) - len(samples)
	result.fit(samples, rotationMs)

	err := result.checkMechanics()
	if result.Spinning = err == nil; err != nil {
		result.warn("The traced device %v.", err)
	} else if result.InBand < goodInBand {
		result.warn("Only %.0f%% of the reads lie in the band. The traced device may be an array or have a caching controller, "+
			"or the rotation time is wrong.", 100*result.InBand)
	}
	longest := slices.MaxFunc(samples, func(a, b Sample) int { return cmp.Compare(a.Distance, b.Distance) }).Distance
	if longest < 0.75 {
		result.warn("No seek in the trace is longer than %.0f%% of the disk, so the curve is a guess beyond that.", 100*longest)
	}
	return result, nil
}

// collect picks the reads that show a seek: all of them, and those that had the drive to themselves.
func (r *Result) collect(requests iter.Seq[blockio.Request]) (alone, all *reservoir, reads int64) {
	alone, all = newReservoir(), newReservoir()
	var (
		recent    []blockio.Request
		busyUntil time.Duration
		pending   *Sample // the previous request, if it found the drive idle
	)
	for request := range requests {
		if request.Op == blockio.Read {
			reads++
		}
		idle := len(recent) == 0 || request.Time+overlapSlack >= busyUntil
		if pending != nil && idle {
			alone.add(*pending, recent[len(recent)-1].Length)
		}
		pending = nil
		if request.Op == blockio.Read && request.Service > 0 && len(recent) > 0 {
			distance := math.Abs(float64(request.Offset-recent[len(recent)-1].Offset)) / float64(r.Capacity)
			sample := Sample{distance, diskmodel.Milliseconds(request.Service)}
			switch {
			case sample.Ms < cacheHitMs:
				r.CacheHits++
			case distance < minTraceDistance:
			case slices.ContainsFunc(recent, func(old blockio.Request) bool {
				return request.Offset >= old.Offset && request.Offset < old.Offset+old.Length+readAhead
			}):
				r.CacheHits++
			default:
				if all.add(sample, request.Length); idle {
					pending = &sample
				}
			}
		}
		busyUntil = max(busyUntil, request.Time+request.Service)
		if recent = append(recent, request); len(recent) > cacheSegments {
			recent = slices.Delete(recent, 0, 1)
		}
	}
	if pending != nil {
		alone.add(*pending, recent[len(recent)-1].Length)
	}
	return alone, all, reads
}

// withoutSlowHits drops the cache hits of a drive with a slow bus or controller. They show as a
// spike among the shortest times that is denser than any platter's spread.
func withoutSlowHits(samples []Sample) []Sample {
	const spikeMs, slowestHitMs, spikeShare = 0.5, 4.0, 0.2
	for top := slowestHitMs; top > cacheHitMs; top -= spikeMs / 4 {
		inSpike, above := 0.0, 0
		for _, sample := range samples {
			if sample.Ms > top {
				above++
			} else if sample.Ms > top-spikeMs {
				inSpike++
			}
		}
		if inSpike > spikeShare*float64(len(samples)) && above >= minSamples {
			return slices.DeleteFunc(samples, func(s Sample) bool { return s.Ms <= top })
		}
	}
	return samples
}

// reservoir keeps an even choice of the samples, so that a long trace costs no more memory or fitting.
type reservoir struct {
	samples     []Sample
	seen, bytes int64
	random      *rand.Rand
}

func newReservoir() *reservoir { return &reservoir{random: rand.New(rand.NewPCG(1, 1))} }

func (r *reservoir) add(sample Sample, length int64) {
	r.seen++
	r.bytes += length
	if len(r.samples) < maxTraceSamples {
		r.samples = append(r.samples, sample)
	} else if at := r.random.Int64N(r.seen); at < maxTraceSamples {
		r.samples[at] = sample
	}
}
