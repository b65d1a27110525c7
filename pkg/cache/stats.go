package cache

import (
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/feed"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

type counters struct {
	readHits, readMisses, readBytes, filledBytes atomic.Int64
	absorbedWrites, diskWrites, writtenBytes     atomic.Int64
	flushes, discards, failedRequests            atomic.Int64
}

// served counts a finished request, and reports it to the policy. spared says that the disk had no part in it. began may be zero.
func (v *Volume) served(a policy.Access, spared, zeroes bool, began time.Time) {
	n := &v.counters
	requests, bytes := &n.readMisses, &n.readBytes
	switch {
	case a.Write && spared:
		requests, bytes = &n.absorbedWrites, &n.writtenBytes
	case a.Write:
		requests, bytes = &n.diskWrites, &n.writtenBytes
	case spared:
		requests = &n.readHits
	}
	requests.Add(1)
	bytes.Add(a.Length)
	v.plan.Served(a, zeroes, began)
	if !began.IsZero() && (spared || !a.Write) {
		v.plan.Timed(a, began)
	}
}

type (
	// Follower reads a volume's requests once they are answered, without slowing them.
	Follower = feed.Follower
	// Request is what a Follower reads.
	Request = feed.Request
)

// Follower returns the volume's only one.
func (v *Volume) Follower() *Follower { return &v.plan.Follower }

// VolumeStats is a volume's state, and its counts.
type VolumeStats struct {
	Usage
	// Mode is the one in force, which a drain or a failing cache device overrides.
	Mode Mode
	// Online says that the disk is connected, and DiskFailing that a request failed for good, with no sign since that the cause is gone.
	Online, DiskFailing bool
	// WriteBackFailure is why write-back last failed, until the disk has what it lacked then.
	WriteBackFailure error
	// FlushFailed says that every flush fails, as acknowledged writes may be lost.
	FlushFailed bool
	// Unflushed says that writes went to the disk, and it has not been flushed since.
	Unflushed bool
	Counts    Counts
}

// Counts are a volume's since Open.
type Counts struct {
	ReadHits, ReadMisses, ReadBytes int64
	// AbsorbedWrites went to the SSD alone, and DiskWrites needed the disk.
	AbsorbedWrites, DiskWrites, WrittenBytes int64
	Flushes, Discards, FailedRequests        int64
	// Stalls counts the times that a write waited for write-back.
	Stalls int64

	FilledBytes, WrittenBackBytes   int64
	DiskReadBytes, DiskWrittenBytes int64
	DiskErrors, WriteBackErrors     int64
	// UnreadableDirty counts the failed attempts to read a dirty block.
	UnreadableDirty int64
}

// Usage returns what the volume has in the cache.
func (v *Volume) Usage() Usage {
	since, u := v.record.DirtySince(), v.sets.Usage()
	return Usage{u.ValidBlocks * slots.BlockSize, u.DirtyBlocks * slots.BlockSize, u.Sets, u.DirtySets, since, v.Standing()}
}

// Stats touches no device.
func (v *Volume) Stats() VolumeStats {
	n, back, disk := &v.counters, &v.back.Counts, v.disk
	return VolumeStats{
		Usage: v.Usage(), Mode: v.modeNow(),
		Online: disk.Online(), DiskFailing: disk.Troubled(), WriteBackFailure: v.back.Failure(), FlushFailed: disk.FlushFailed(), Unflushed: disk.Unflushed(),
		Counts: Counts{
			ReadHits: n.readHits.Load(), ReadMisses: n.readMisses.Load(), ReadBytes: n.readBytes.Load(),
			AbsorbedWrites: n.absorbedWrites.Load(), DiskWrites: n.diskWrites.Load(), WrittenBytes: n.writtenBytes.Load(),
			Flushes: n.flushes.Load(), Discards: n.discards.Load(), FailedRequests: n.failedRequests.Load(), Stalls: back.Stalls.Load(),
			FilledBytes: n.filledBytes.Load(), WrittenBackBytes: back.WrittenBack.Load(),
			DiskReadBytes: disk.Traffic.Read.Load(), DiskWrittenBytes: disk.Traffic.Written.Load(),
			DiskErrors: disk.Errors.Load(), WriteBackErrors: back.Errors.Load(), UnreadableDirty: v.sets.Losses.Attempts.Load(),
		},
	}
}

// Stats is a cache's state, and counts since Open.
type Stats struct {
	ID                            string
	SetSize                       int64
	Slots, FreeSlots, PinnedSlots int
	// Degraded says that the cache device is failing, so that every volume passes requests through.
	Degraded bool
	// HasSums is false while a migration is put off, and ChecksSums also after SetChecksums(false).
	HasSums, ChecksSums bool

	Evictions, Commits      int64
	ReadBytes, WrittenBytes int64 // of the cache device, metadata included
	Errors, StoreErrors     int64
	// GarbledClean and GarbledDirty count the blocks that failed their checksums.
	GarbledClean, GarbledDirty int64
}

// Stats touches no device.
func (c *Cache) Stats() Stats {
	k, sets, ssd, sums := c.keeper, c.table.Map, c.table.SSD, &c.table.Sums
	return Stats{
		ID: k.ID, SetSize: sets.SetSize(), Slots: sets.Slots(), FreeSlots: sets.Free(), PinnedSlots: sets.Count(setmap.Pinned), Degraded: ssd.Degraded(),
		Evictions: c.table.Evictions.Load(), Commits: k.Commits.Load(), ReadBytes: ssd.Traffic.Read.Load(), WrittenBytes: ssd.Traffic.Written.Load(),
		Errors: ssd.Errors.Load(), StoreErrors: k.Checkpoint.Errors.Load(),
		HasSums: sums.Kept(), ChecksSums: sums.Checked(), GarbledClean: sums.BadClean.Load(), GarbledDirty: sums.BadDirty.Load(),
	}
}
