package cache

import (
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

type counters struct {
	readHits, readMisses, readBytes           atomic.Int64
	absorbedWrites, diskWrites, writtenBytes  atomic.Int64
	flushes, discards, stalls, failedRequests atomic.Int64
	filledBytes, writtenBackBytes             atomic.Int64
	diskErrors, writeBackErrors, unreadable   atomic.Int64

	newRuns atomic.Int64 // writes that touched no dirty data, and so will cost the disk a seek each
}

func (n *counters) count(a policy.Access, spared bool) {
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
}

// VolumeStats is a volume's state, and counts since Open.
type VolumeStats struct {
	Usage
	// Mode is the one in force, which a drain or a failing cache device overrides.
	Mode Mode
	// Online says that the disk is connected, and DiskFailing that its last request failed for good.
	Online, DiskFailing bool
	// FlushFailed says that every flush fails, as acknowledged writes may be lost.
	FlushFailed bool
	// Unflushed says that writes went to the disk, and it has not been flushed since.
	Unflushed bool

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
	since, u := v.noteDirtyAge(), v.usage()
	return Usage{u.ValidBlocks * blockSize, u.DirtyBlocks * blockSize, u.Sets, u.DirtySets, since, v.Standing()}
}

// Stats touches no device.
func (v *Volume) Stats() VolumeStats {
	n := &v.counters
	return VolumeStats{
		Usage: v.Usage(), Mode: v.modeNow(),
		Online: v.connection.Load() != nil, DiskFailing: v.failing.Load(), FlushFailed: v.flushFailed(), Unflushed: v.bypassed.behind(),
		ReadHits: n.readHits.Load(), ReadMisses: n.readMisses.Load(), ReadBytes: n.readBytes.Load(),
		AbsorbedWrites: n.absorbedWrites.Load(), DiskWrites: n.diskWrites.Load(), WrittenBytes: n.writtenBytes.Load(),
		Flushes: n.flushes.Load(), Discards: n.discards.Load(), FailedRequests: n.failedRequests.Load(), Stalls: n.stalls.Load(),
		FilledBytes: n.filledBytes.Load(), WrittenBackBytes: n.writtenBackBytes.Load(),
		DiskReadBytes: v.diskBytes.read.Load(), DiskWrittenBytes: v.diskBytes.written.Load(),
		DiskErrors: n.diskErrors.Load(), WriteBackErrors: n.writeBackErrors.Load(), UnreadableDirty: n.unreadable.Load(),
	}
}

// Stats is a cache's state, and counts since Open.
type Stats struct {
	ID                            string
	SetSize                       int64
	Slots, FreeSlots, PinnedSlots int
	// Degraded says that the cache device is failing, so that every volume passes requests through.
	Degraded bool

	Evictions, Commits      int64
	ReadBytes, WrittenBytes int64 // of the cache device, metadata included
	Errors, StoreErrors     int64
}

// Stats touches no device.
func (c *Cache) Stats() Stats {
	return Stats{
		ID: c.id, SetSize: c.geometry.SetSize,
		Slots: len(c.slots), FreeSlots: c.sets.Free(), PinnedSlots: c.sets.Count(setmap.Pinned), Degraded: c.degraded.Load(),
		Evictions: c.evictions.Load(), Commits: c.commits.Load(),
		ReadBytes: c.ssdBytes.read.Load(), WrittenBytes: c.ssdBytes.written.Load(),
		Errors: c.ssdErrors.Load(), StoreErrors: c.storeErrors.Load(),
	}
}
