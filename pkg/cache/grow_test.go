package cache_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// growingDisk shows only the start of a device, until it is extended.
type growingDisk struct {
	*fakedev.Device
	size *atomic.Int64
}

func (d growingDisk) Size() int64             { return d.size.Load() }
func (d growingDisk) Extend(size int64) error { d.size.Store(size); return nil }

// newGrowingRig has a volume of the shape's size, on a disk that can be extended to another and has no zeros there.
func newGrowingRig(t *testing.T, s shape, to int64) *rig {
	r := newRig(t, s)
	r.v.Disconnect()
	r.disk, r.history = r.disk.Grown(to), newHistory(to)
	r.disk.Poke(pattern(0, to, original), 0)
	must(t, r.connectGrowing(s))
	return r
}

func (r *rig) connectGrowing(s shape) error {
	disk := growingDisk{r.disk, new(atomic.Int64)}
	disk.size.Store(s.diskSize)
	return r.connect(disk)
}

// onDemand is a Power whose disk is never up anyway.
type onDemand struct{ switchPower }

func (*onDemand) Borrow() bool { return false }

func (r *rig) grow() error { return r.v.Grow(context.Background(), r.disk.Size()) }

// useEnd makes a request to the last few blocks before an end.
func (r *rig) useEnd(rng *rand.Rand, end int64) error {
	offset := end - sector*(1+rng.Int64N(12))
	length := []int64{sector, end - offset}[rng.IntN(2)]
	switch rng.IntN(8) {
	case 0, 1, 2:
		return r.read(offset, length)
	case 3:
		return r.flush()
	}
	return r.write(offset, length, 0)
}

func growthShape(rng *rand.Rand) (s shape, to int64) {
	s = cramped(rng)
	s.diskSize = 192*KiB + sector*rng.Int64N(17)
	return s, s.diskSize + []int64{sector, 3 * sector, block, 40 * KiB}[rng.IntN(4)]
}

func eachGrowthSeed(t *testing.T, test func(*testing.T, *rand.Rand)) {
	first := firstSeed(t)
	for seed := first; seed < first+fromEnvironment(t, "SSDCACHED_ROUNDS", 40) && !t.Failed(); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, random(seed)) }) })
	}
}

func TestAGrowthSurvivesACrashAtEveryStep(t *testing.T) {
	eachGrowthSeed(t, func(t *testing.T, rng *rand.Rand) {
		s, to := growthShape(rng)
		r := newGrowingRig(t, s, to)
		r.setMode(modes[max(0, rng.IntN(6)-2)])
		for range rng.IntN(8) {
			must(t, r.useEnd(rng, s.diskSize))
		}
		var wrecks []wreck
		cuts := random(rng.Uint64())
		stop := new(sweep).watch(r.machine, func(where string) {
			wrecks = append(wrecks, wreck{r.afterPowerCut(cuts), r.history.sinceFlush(), false, where})
			window := since(r.history.tick())
			wrecks = append(wrecks, wreck{r.afterKill(), window, true, where})
		})
		must(t, r.grow())
		must(t, r.write(to-sector, sector, cache.FUA))
		stop()
		must(t, r.readAll())
		for _, w := range wrecks {
			after := &rig{machine: w.machine, history: r.history}
			err := after.start()
			if err == nil {
				err = errors.Join(after.grow(), after.check(w.window), after.drain(), after.checkBareDisk(w.window))
				after.c.Halt()
			}
			if err != nil {
				t.Fatalf("%s (killed: %t): %v", w.where, w.killed, err)
			}
		}
	})
}

func (r *rig) check(w window) error {
	p, err := r.fetch(0, r.disk.Size())
	if err != nil {
		return err
	}
	return r.history.check(p, 0, w)
}

func TestRequestsGoOnThroughAGrowth(t *testing.T) {
	eachGrowthSeed(t, func(t *testing.T, rng *rand.Rand) {
		s, to := growthShape(rng)
		r := newGrowingRig(t, s, to)
		r.jitter()
		r.setMode(modes[max(0, rng.IntN(6)-2)])
		var users errgroup.Group
		for range 4 {
			rng := random(rng.Uint64())
			users.Go(func() (err error) {
				for i := 0; i < 30 && err == nil; i++ {
					time.Sleep(time.Duration(rng.IntN(2)) * time.Millisecond)
					err = r.useEnd(rng, r.v.Info().Size)
				}
				return err
			})
		}
		must(t, errors.Join(r.grow(), users.Wait()))
		must(t, r.readAll())
		must(t, r.drain())
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

func TestAGrowthKeepsTheCacheWarmAndWatchesTheNewEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const to = 80 * MiB // on another page of the map
		r := newGrowingRig(t, roomy, to)
		pinned := []cache.Range{{Offset: 4 * MiB, Length: block}}
		must(t, errors.Join(r.v.SetPins(pinned), r.read(4*MiB, block), r.write(5*MiB, block, 0)))
		synctest.Wait()
		must(t, r.grow())
		misses := r.v.Stats().Counts.ReadMisses
		if must(t, errors.Join(r.read(4*MiB, block), r.read(5*MiB, block))); r.v.Stats().Counts.ReadMisses != misses {
			t.Error("what was cached is gone")
		}
		must(t, r.write(70*MiB, block, cache.FUA))
		r.crash(r.afterPowerCut(nil))
		r.repair(to - block)
		expectRefusal(t, r.start(), identity.Written)
	})
}

func TestAGrowthFindsRoomForItsLastBlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := roomy
		s.diskSize += sector
		r := newGrowingRig(t, s, s.diskSize+block)
		r.v.Disconnect()
		r.power = new(onDemand) // or a write-back would make room
		must(t, r.connectGrowing(s))
		must(t, r.write(s.diskSize-sector, sector, 0))
		for n := range s.geometry().PartialLimit - 1 {
			must(t, r.write(2*MiB+n*block, sector, 0))
		}
		if must(t, r.grow()); r.v.Usage().DirtyBytes > 0 {
			t.Error("the journal has more partial blocks than it has room for")
		}
		must(t, r.readAll())
	})
}

// A file's new length is as volatile as any write, and a volume that had outlived it would be refused.
func TestTheDiskIsFlushedBeforeItsNewSizeIsStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newGrowingRig(t, roomy, 2*roomy.diskSize)
		flushed := false
		r.disk.SetHook(func(request fakedev.Request) error {
			flushed = flushed || request.Op == fakedev.Flush && r.v.Info().Size == roomy.diskSize
			return nil
		})
		if must(t, r.grow()); !flushed {
			t.Error("it was not")
		}
	})
}
