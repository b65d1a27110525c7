package calibrate

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

const (
	zoneCount  = 16
	blockSize  = 4096
	randomSize = 16 * units.KiB
	streamSize = units.MiB
	minSize    = 64 * units.MiB
	probeReads = 64
	// trackStride is longer than a track, so that no read finds what an earlier one left in the cache.
	trackStride    = 4 * units.MiB
	maxFailedReads = 20
	// typicalRead weighs reads against the zones' seconds in the progress report.
	typicalRead = 15 * time.Millisecond
)

// Disk is a device whose reads bypass the page cache.
type Disk interface {
	io.ReaderAt
	Size() int64
}

// Plan says how much to measure.
type Plan struct {
	ZoneTime      time.Duration
	RotationReads int
	RandomReads   int
}

var (
	// Full is the paper's plan, which takes about half an hour.
	Full = Plan{ZoneTime: 20 * time.Second, RotationReads: 10_000, RandomReads: 65_536}
	// Quick takes about a minute.
	Quick = Plan{ZoneTime: 600 * time.Millisecond, RotationReads: 1600, RandomReads: 1600}
)

// bench times reads of one disk.
type bench struct {
	disk        Disk
	buffer      []byte
	random      *rand.Rand
	failed      []int64
	done, total time.Duration
	progress    func(done, total int64)
}

// Drive measures a disk by reading it. The error is a *NotSpinningError if the device is no hard disk.
func Drive(ctx context.Context, disk Disk, plan Plan, seed uint64, progress func(done, total int64)) (*Result, error) {
	if disk.Size() < minSize {
		return nil, notSpinning("it holds %v, and a measurement needs at least %v", units.Size(disk.Size()), units.Size(minSize))
	}
	b := &bench{
		disk: disk, buffer: device.Buffer(streamSize), random: rand.New(rand.NewPCG(seed, 0)), progress: progress,
		total: zoneCount*plan.ZoneTime + time.Duration(plan.RotationReads+plan.RandomReads)*typicalRead,
	}
	result := &Result{RotationFrom: "measured"}
	result.Source, result.Capacity, result.ReadSize = diskmodel.FromDrive, disk.Size(), randomSize
	if err := b.probe(ctx); err != nil {
		return nil, err
	}
	rotationMs, err := b.rotation(ctx, plan.RotationReads, result)
	if err != nil {
		return nil, err
	}
	for zone := range int64(zoneCount) {
		throughput, err := b.throughput(ctx, zone, plan.ZoneTime)
		if err != nil {
			return nil, err
		}
		result.Zones = append(result.Zones, throughput)
	}
	samples, err := b.seeks(ctx, plan.RandomReads, result)
	if err != nil {
		return nil, err
	}
	result.fit(samples, rotationMs)
	if err := result.checkMechanics(); err != nil {
		return nil, err
	}
	result.Spinning = true
	if share := float64(result.CacheHits) / float64(plan.RotationReads+plan.RandomReads); share > 0.05 {
		result.warn("%.0f%% of the reads were answered without a seek and were left out. They came from the drive's cache, "+
			"or from parts of a shingled drive that were never written.", 100*share)
	}
	if result.InBand < goodInBand {
		result.warn("Only %.0f%% of the reads lie in the band. The disk was busy with other work, is an array, or is ailing.", 100*result.InBand)
	}
	if len(b.failed) > 0 {
		result.warn("%d reads failed, the first at byte %d. Data may be at risk: run 'ssdcached scan' on this disk.", len(b.failed), b.failed[0])
	}
	return result, nil
}

// read returns a read's time in milliseconds. A few may fail, and then ok is false.
func (b *bench) read(ctx context.Context, offset, length int64) (ms float64, ok bool, err error) {
	if err := ctx.Err(); err != nil {
		return 0, false, err
	}
	start := time.Now()
	if _, err := b.disk.ReadAt(b.buffer[:length], offset); err != nil {
		if b.failed = append(b.failed, offset); len(b.failed) >= maxFailedReads {
			return 0, false, fmt.Errorf("%d reads failed, so data may be at risk; 'ssdcached scan' finds the bad places. The last: %w", len(b.failed), err)
		}
		return 0, false, nil
	}
	return diskmodel.Milliseconds(time.Since(start)), true, nil
}

func (b *bench) advance(work time.Duration) {
	b.done += work
	b.progress(int64(b.done), int64(b.total))
}

// offsetAt returns the aligned offset at a share of the disk.
func (b *bench) offsetAt(share float64) int64 {
	return int64(share*float64(b.disk.Size()-randomSize)) / blockSize * blockSize
}

// probe wakes the disk, and spares a device that plainly has no arm the long measurement.
func (b *bench) probe(ctx context.Context) error {
	var times []float64
	for len(times) < probeReads {
		ms, ok, err := b.read(ctx, b.offsetAt(b.random.Float64()), blockSize)
		if err != nil {
			return err
		}
		if ok {
			times = append(times, ms)
		}
	}
	slices.Sort(times)
	if times[probeReads*3/4] < cacheHitMs {
		return notSpinning("random reads take %.2f ms, too little for a seek. It is an SSD, or a cache answers for it, "+
			"or it is a shingled drive that is mostly unwritten", times[probeReads/2])
	}
	return nil
}

// rotation reads in turn from two regions. The seek is always the same, so the times spread over
// exactly one rotation. Inward and outward seeks may differ, so each gets its own estimate.
func (b *bench) rotation(ctx context.Context, reads int, result *Result) (float64, error) {
	size, pairs := b.disk.Size(), int64(reads/2)
	stride := max(min(trackStride, size/32/pairs)/blockSize, 1)
	var times [2][]float64
	headRegion := int64(-1) // unknown
	for i := range 2 * pairs {
		block := i%2*(size/8/blockSize) + i/2*stride + b.random.Int64N(stride)
		ms, ok, err := b.read(ctx, block*blockSize, blockSize)
		switch {
		case err != nil:
			return 0, err
		case !ok:
			headRegion = -1
		case ms < cacheHitMs: // the head has not moved
			result.CacheHits++
		default:
			if headRegion == 1-i%2 {
				times[i%2] = append(times[i%2], ms)
			}
			headRegion = i % 2
		}
		b.advance(typicalRead)
	}
	if min(len(times[0]), len(times[1])) < minSamples {
		return 0, notSpinning("%d of %d reads were answered from a cache", result.CacheHits, reads)
	}
	rotationMs := (fitSpread(times[0]) + fitSpread(times[1])) / 2
	if rotationMs < minRotationMs || rotationMs > maxRotationMs {
		return 0, notSpinning("reads over one distance vary by %.1f ms, where a platter makes them vary by one turn, 3 to 20 ms", rotationMs)
	}
	return rotationMs, nil
}

// throughput streams from the middle of a zone, which stands for the whole better than its start.
func (b *bench) throughput(ctx context.Context, zone int64, limit time.Duration) (float64, error) {
	zoneSize := b.disk.Size() / zoneCount
	offset := (zone*zoneSize + zoneSize/2) / blockSize * blockSize
	var times []float64
	for start := time.Now(); offset+streamSize <= (zone+1)*zoneSize && (time.Since(start) < limit || len(times) < 3); offset += streamSize {
		ms, ok, err := b.read(ctx, offset, streamSize)
		if err != nil {
			return 0, err
		}
		if ok {
			times = append(times, ms)
		}
		b.progress(int64(b.done+min(time.Since(start), limit)), int64(b.total))
	}
	b.advance(limit)
	if len(times) == 0 {
		return 0, fmt.Errorf("nothing could be read in zone %d, so data may be at risk; 'ssdcached scan' finds the bad places", zone+1)
	}
	// The first seek, a retry or somebody else's request is no part of the zone's rate.
	slices.Sort(times)
	median := times[len(times)/2]
	times = slices.DeleteFunc(times, func(ms float64) bool { return ms > 1.5*median })
	return streamSize / stat.Mean(times, nil) * 1000, nil
}

// seeks times random reads. Two uniform addresses are seldom very near or very far apart, which
// would leave the curve's ends loose, so every second seek has its length drawn first.
func (b *bench) seeks(ctx context.Context, reads int, result *Result) ([]Sample, error) {
	samples := make([]Sample, 0, reads)
	head := int64(-1) // unknown
	for i := range reads / 2 {
		distance := b.random.Float64()
		if i%3 == 0 {
			distance *= distance
		}
		near := b.random.Float64() * (1 - distance)
		pair := [2]int64{b.offsetAt(near), b.offsetAt(near + distance)}
		first := b.random.IntN(2)
		for _, offset := range [2]int64{pair[first], pair[1-first]} {
			ms, ok, err := b.read(ctx, offset, randomSize)
			b.advance(typicalRead)
			switch {
			case err != nil:
				return nil, err
			case !ok:
				head = -1
			case ms < cacheHitMs: // the head has not moved
				result.CacheHits++
			default:
				if head >= 0 {
					samples = append(samples, Sample{result.Distance(head, offset), ms})
				}
				head = offset
			}
		}
	}
	if len(samples) < minSamples {
		return nil, notSpinning("all but %d of %d random reads were answered from a cache", len(samples), reads)
	}
	return samples, nil
}
