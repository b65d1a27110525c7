package cache_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

func (r *rig) warm(t *testing.T, offset, length int64) {
	t.Helper()
	must(t, r.v.Warm(context.Background(), []cache.Range{{Offset: offset, Length: length}}, 0, nil))
}

func (r *rig) expectHit(t *testing.T, offset, length int64) {
	t.Helper()
	before := r.v.Stats().Counts.ReadMisses
	if must(t, r.read(offset, length)); r.v.Stats().Counts.ReadMisses != before {
		t.Errorf("the %d bytes at %d are not all cached", length, offset)
	}
}

func TestTheCacheIsWarmAfterARestart(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.warm(t, 2*MiB, 2*MiB)
		must(t, r.write(6*MiB+sector, sector, 0))
		must(t, r.c.Close())
		must(t, r.start())
		r.expectHit(t, 2*MiB, 2*MiB)
		r.expectHit(t, 6*MiB+sector, sector)

		must(t, r.c.Close())
		r.store = new(fakedev.Store)
		must(t, r.start())
		if usage := r.v.Usage(); usage.Sets != 1 || usage.DirtyBytes != block {
			t.Errorf("without its state directory the cache has %+v", usage)
		}
		must(t, r.readAll())
	})
}

func TestACrashWithLittleDirtyWritesBackLittle(t *testing.T) {
	seed := firstSeed(t)
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		rng := random(seed)
		const cached, dirty = 800, 8 // blocks
		r.warm(t, 2*MiB, cached*block)
		time.Sleep(2 * time.Minute)
		synctest.Wait() // a checkpoint is due at this very instant, and the cut copies the devices one by one
		for _, i := range rng.Perm(cached)[:dirty] {
			must(t, r.write(2*MiB+int64(i)*block, block, 0))
		}
		must(t, r.flush())
		r.crash(r.afterPowerCut(rng))
		must(t, r.start())
		synctest.Wait()
		r.expectHit(t, 2*MiB, cached*block)
		must(t, r.drain())
		if written := r.v.Stats().Counts.DiskWrittenBytes; written != dirty*block {
			t.Errorf("%d bytes were written back; want %d", written, dirty*block)
		}
	})
}

func TestRecoveryReadsNoData(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(0, 2*MiB, cache.FUA))
		r.crash(r.afterPowerCut(nil))
		r.ssd.SetHook(failing(func(request fakedev.Request) bool { return roomy.isData(request.Offset) }))
		must(t, r.start())
		if stats := r.c.Stats(); stats.Errors > 0 || r.v.Usage().DirtyBytes != 2*MiB {
			t.Errorf("recovery ended with %+v and %+v", stats, r.v.Usage())
		}
	})
}

func TestMoreUnflushedWritesThanTheHandoverLogHoldsSurviveAKill(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		for i := range int64(40_000) {
			must(t, r.write(i*sector%(2*MiB), sector, 0))
		}
		synctest.Wait()
		r.crash(r.afterKill())
		must(t, r.start())
		must(t, r.readAll())
	})
}

func TestFormatRefusesDirtyData(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(0, block, 0)) // known only to the handover log
		r.crash(r.afterKill())
		expect(t, cache.Format(r.ssd, cache.Layout{SetSize: 64 * KiB}, r.options()), cache.ErrDirty)
		must(t, r.start())
		must(t, errors.Join(r.drain(), r.c.Close()))
		must(t, cache.Format(r.ssd, cache.Layout{SetSize: 64 * KiB}, r.options()))
	})
}

func TestDrainFinishesUnderLoad(t *testing.T) {
	seed := firstSeed(t)
	inBubble(t, cramped(random(seed)), func(t *testing.T, r *rig) {
		r.jitter()
		ctx, stop := context.WithCancel(context.Background())
		writers := make(chan error, 4)
		for range cap(writers) {
			go func() {
				var err error
				for ; err == nil && ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
					err = r.write(0, 2*block, 0)
				}
				writers <- err
			}()
		}
		time.Sleep(10 * time.Millisecond)
		began := r.history.tick()
		must(t, r.drain())
		must(t, r.checkBareDisk(since(began)))
		stop()
		for range cap(writers) {
			must(t, <-writers)
		}
	})
}

func TestPinsOutlastAScanAndAreBounded(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		if r.v.SetPins([]cache.Range{{Offset: 0, Length: 3 * MiB}}) == nil {
			t.Error("pins took more than half of the cache")
		}
		must(t, r.v.SetPins([]cache.Range{{Offset: 3*MiB + 5, Length: 100_000}}))
		r.warm(t, 3*MiB+5, 100_000)
		must(t, r.c.Close())
		must(t, r.start())
		for range 2 {
			must(t, r.write(4*MiB, 4*MiB, 0))
			must(t, r.write(0, 3*MiB, 0))
		}
		r.expectHit(t, 3*MiB, 25*block)
	})
}

func TestRewriteMendsASectorFromTheCache(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		bad := cache.Range{Offset: 4*MiB + sector, Length: sector}
		if r.v.Rescue(bad) || r.v.Rewrite(bad) == nil {
			t.Error("an uncached sector was rescued")
		}
		r.warm(t, 4*MiB, block)
		r.disk.Poke(make([]byte, sector), bad.Offset)
		if !r.v.Rescue(bad) {
			t.Fatal("a cached sector was not rescued")
		}
		must(t, r.v.Rewrite(bad))
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

func TestOneStuckDiskDoesNotStallAnother(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		stuck := fakedev.New(8*MiB, sector)
		other, err := r.c.Attach(cache.Label{Name: "other"}, stuck, nil)
		must(t, err)
		must(t, connect(other, cache.Disk{Device: stuck}))
		freed, flood := make(chan struct{}), make(chan error)
		stuck.SetHook(func(fakedev.Request) error { <-freed; return nil })
		go func() { flood <- other.Write(pattern(0, 8*MiB, original), 0, 0) }()
		time.Sleep(time.Minute)

		power, began := r.sleep(t), time.Now()
		must(t, r.write(0, 256*KiB, cache.FUA))
		must(t, r.read(0, 256*KiB))
		if time.Since(began) > 0 {
			t.Errorf("the healthy volume waited %v", time.Since(began))
		}
		if time.Sleep(time.Minute); len(power.wokenBy()) > 0 {
			t.Errorf("the healthy volume's disk was woken by %v", power.wokenBy())
		}
		close(freed)
		must(t, <-flood)
		must(t, detach(other))
		must(t, same(pattern(0, 8*MiB, original), stuck.Peek(0, 8*MiB), "a detach"))
		must(t, r.readAll())
	})
}

func TestBadRequestsAreRefused(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		for _, bad := range []cache.Range{{Offset: -sector, Length: sector}, {Offset: 8 * MiB, Length: sector}, {Offset: 1, Length: sector}, {Length: 100}} {
			p := make([]byte, bad.Length)
			expect(t, r.v.Read(p, bad.Offset, 0), cache.ErrBadRequest)
			expect(t, r.v.Write(p, bad.Offset, 0), cache.ErrBadRequest)
			expect(t, r.v.Discard(bad.Offset, bad.Length), cache.ErrBadRequest)
			if _, ok := r.v.BeginWrite(new(cache.Hit), bad.Offset, bad.Length, 0); ok {
				t.Errorf("%+v was taken as a hit", bad)
			}
		}
	})
}

func TestDecidingAHitAllocatesNothing(t *testing.T) {
	r, hit := newRig(t, roomy), new(cache.Hit)
	must(t, errors.Join(r.read(0, block), r.write(0, block, 0)))
	r.c.Halt()
	data, err := r.fetch(0, block)
	must(t, err)
	allocations := testing.AllocsPerRun(1000, func() {
		for _, begin := range [...]func(*cache.Hit, int64, int64, cache.Flags) (int64, bool){r.v.BeginRead, r.v.BeginWrite} {
			if _, ok := begin(hit, 0, block, 0); !ok {
				t.Fatal("not a hit")
			}
			if !hit.Finish(data) {
				t.Fatal("the checksum fails")
			}
		}
	})
	if allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}
