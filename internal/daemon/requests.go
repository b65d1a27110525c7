package daemon

import (
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/metrics"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// read serves a read that the fast path did not take. It is timed as a miss if the disk was read meanwhile.
func (v *volume) read(p []byte, offset int64, flags cache.Flags) error {
	start, diskReads := time.Now(), v.diskReads.Load()
	err := v.Read(p, offset, flags)
	op := metrics.ReadHit
	if v.diskReads.Load() != diskReads {
		op = metrics.ReadMiss
	}
	v.answered(op, start)
	return err
}

func (v *volume) write(p []byte, offset int64, flags cache.Flags) error {
	defer v.wrote(offset, int64(len(p)), flags&cache.Meta != 0)
	defer v.answered(metrics.Write, time.Now())
	return v.Write(p, offset, flags)
}

func (v *volume) flush() error {
	defer v.answered(metrics.Flush, time.Now())
	return v.Flush()
}

func (v *volume) answered(op metrics.Op, start time.Time) {
	v.latencies.Observe(op, time.Since(start), 1)
}

// wrote tells the background workers of a write. It neither blocks nor allocates.
func (v *volume) wrote(offset, length int64, meta bool) {
	v.usage.wrote(offset, length, meta)
	if !v.recordedDirty.Load() {
		v.d.dirtied.Raise()
		v.usage.changed.Raise()
	}
}

func (v *volume) discard(offset, length int64) error {
	defer v.wrote(offset, length, false)
	return v.Discard(offset, length)
}

func (v *volume) writeZeroes(offset, length int64, flags cache.Flags) error {
	defer v.wrote(offset, length, false)
	return v.WriteZeroes(offset, length, flags)
}

// nbdBackend serves a volume over NBD.
type nbdBackend struct{ v *volume }

var hits = sync.Pool{New: func() any { return new(cache.Hit) }}

func (b nbdBackend) Read(p []byte, offset int64) error {
	start, hit := time.Now(), hits.Get().(*cache.Hit)
	defer hits.Put(hit)
	if at, ok := b.v.BeginRead(hit, offset, int64(len(p)), 0); ok {
		_, err := b.v.d.site.ssd.ReadAt(p, at)
		hit.Began = start
		if hit.Finish(err == nil); err == nil {
			b.v.answered(metrics.ReadHit, start)
			return nil
		}
	}
	return b.v.read(p, offset, 0)
}

func fuaFlag(fua bool) cache.Flags {
	if fua {
		return cache.FUA
	}
	return 0
}

func (b nbdBackend) Write(p []byte, offset int64, fua bool) error {
	return b.v.write(p, offset, fuaFlag(fua))
}

func (b nbdBackend) Flush() error { return b.v.flush() }

func (b nbdBackend) Discard(offset, length int64) error { return b.v.discard(offset, length) }

func (b nbdBackend) WriteZeroes(offset, length int64, fua bool) error {
	return b.v.writeZeroes(offset, length, fuaFlag(fua))
}
