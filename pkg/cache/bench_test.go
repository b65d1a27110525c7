package cache_test

import (
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

const (
	GiB = 1 << 30
	TiB = 1 << 40
)

// nullDevice does nothing with a range of offsets, where it holds zeros.
type nullDevice struct {
	cache.Device
	from, to int64
}

func (d nullDevice) ReadAt(p []byte, offset int64) (int, error) {
	if offset >= d.from && offset < d.to {
		clear(p)
		return len(p), nil
	}
	return d.Device.ReadAt(p, offset)
}

func (d nullDevice) WriteAt(p []byte, offset int64) (int, error) {
	if offset >= d.from && offset < d.to {
		return len(p), nil
	}
	return d.Device.WriteAt(p, offset)
}

// fullCache has every slot but the reserve mapped, with its sets spread evenly over the disk. Of each
// set, the first filled bytes are valid.
type fullCache struct {
	ssd, disk    cache.Device
	c            *cache.Cache
	v            *cache.Volume
	sets, stride int64
}

func newFullCache(b *testing.B, size, diskSize, filled int64, options cache.Options) *fullCache {
	g, err := journal.Plan(size, MiB)
	must(b, err)
	f := &fullCache{ssd: nullDevice{fakedev.New(size, sector), g.DataStart, g.DataEnd()}, disk: nullDevice{fakedev.New(diskSize, sector), 0, diskSize}}
	must(b, cache.Format(f.ssd, cache.Layout{}, cache.Options{}))
	f.c, err = cache.Open(f.ssd, options)
	must(b, err)
	f.v, err = f.c.Attach(cache.Label{Name: "data"}, f.disk, nil)
	must(b, err)
	must(b, connect(f.v, cache.Disk{Device: f.disk, Answer: cache.Answer{Keep: identity.KeepCache}}))
	f.sets = int64(g.Slots - min(g.Slots/32, 1024))
	f.stride = diskSize / MiB / f.sets * MiB
	for set := range f.sets {
		must(b, f.v.Warm(context.Background(), []cache.Range{{Offset: set * f.stride, Length: filled}}, 0, nil))
	}
	return f
}

// BenchmarkHit times Begin and Finish at random places. The policy learns of each hit on another
// goroutine, as in the daemon.
func BenchmarkHit(b *testing.B) {
	for _, each := range []struct {
		name         string
		size, filled int64
	}{{"1GiB", GiB, MiB}, {"2TiB", 2 * TiB, MiB}, {"2TiB-of-half-sets", 2 * TiB, MiB / 2}} {
		b.Run(each.name, func(b *testing.B) {
			f := newFullCache(b, each.size, 16e12, each.filled, cache.Options{})
			defer f.c.Halt()
			run := func(b *testing.B, begin func(*cache.Hit, int64, int64, cache.Flags) (int64, bool), slow func([]byte, int64, cache.Flags) error) {
				b.ReportAllocs()
				before := f.c.Stats().ReadBytes
				rng, hit, p, declined := rand.New(rand.NewPCG(1, 2)), new(cache.Hit), make([]byte, block), 0
				for b.Loop() {
					offset := rng.Int64N(f.sets)*f.stride + rng.Int64N(each.filled/block)*block
					if _, ok := begin(hit, offset, block, 0); !ok || !hit.Finish(p) {
						declined++
						must(b, slow(p, offset, 0))
					}
				}
				b.ReportMetric(100*float64(declined)/float64(b.N), "%slow-path")
				b.ReportMetric(float64(f.c.Stats().ReadBytes-before)/block/float64(b.N), "ssd-reads/op")
			}
			b.Run("read", func(b *testing.B) { run(b, f.v.BeginRead, f.v.Read) })
			f.c.SetChecksums(false)
			b.Run("read-unchecked", func(b *testing.B) { run(b, f.v.BeginRead, f.v.Read) })
			if f.sets /= 4; each.size == GiB { // a quarter of the cache may stay dirty
				b.Run("write", func(b *testing.B) { run(b, f.v.BeginWrite, f.v.Write) })
			}
		})
	}
}

func residentMiB(b *testing.B) float64 {
	debug.FreeOSMemory()
	statm, err := os.ReadFile("/proc/self/statm")
	must(b, err)
	pages, err := strconv.Atoi(strings.Fields(string(statm))[1])
	must(b, err)
	return float64(pages*os.Getpagesize()) / MiB
}

// BenchmarkWarmStart opens a full 2 TiB cache of a 16 TB disk, with its checkpoint in bbolt.
func BenchmarkWarmStart(b *testing.B) {
	options := cache.Options{Store: state.Open(filepath.Join(b.TempDir(), "state")).Checkpoint()}
	f := newFullCache(b, 2*TiB, 16e12, MiB, options)
	began := time.Now()
	must(b, f.c.Close())
	closing := time.Since(began)
	f.c, f.v = nil, nil
	for b.Loop() {
		c, err := cache.Open(f.ssd, options)
		must(b, err)
		b.StopTimer()
		if sets := c.Volumes()[0].Usage().Sets; int64(sets) != f.sets {
			b.Fatalf("%d of %d sets came back", sets, f.sets)
		}
		b.ReportMetric(residentMiB(b), "MiB-resident")
		c.Halt()
		b.StartTimer()
	}
	b.ReportMetric(closing.Seconds(), "s-to-close")
}
