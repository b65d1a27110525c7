package cache_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// switchPower is a Power that a test puts to sleep by hand.
type switchPower struct {
	mu     sync.Mutex
	asleep bool
	wakes  []string
}

func (p *switchPower) Need(reason string, _, _ int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.asleep {
		p.asleep, p.wakes = false, append(p.wakes, reason)
	}
}

func (p *switchPower) Borrow() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.asleep
}

func (p *switchPower) Release(bool) {}

func (p *switchPower) wokenBy() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.wakes)
}

// sleep puts the disk to sleep, and starts recording what it is sent.
func (r *rig) sleep(t *testing.T) *switchPower {
	t.Helper()
	power := new(switchPower)
	must(t, r.flush())
	r.v.Disconnect()
	r.power = power
	must(t, r.connect(r.disk))
	synctest.Wait()
	must(t, r.v.PrepareStandby(context.Background()))
	power.mu.Lock()
	power.asleep = true
	power.mu.Unlock()
	r.disk.Requests()
	return power
}

func inBubble(t *testing.T, s shape, test func(t *testing.T, r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, s)) })
}

func expectNoRequests(t *testing.T, name string, d *fakedev.Device) {
	t.Helper()
	synctest.Wait()
	if requests := d.Requests(); len(requests) > 0 {
		t.Errorf("the %s was sent %v", name, requests)
	}
}

func TestASleepingDiskIsSentNothingThatTheCacheCanAnswer(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(0, 64*KiB))
		power := r.sleep(t)
		for range 3 {
			must(t, r.read(0, 64*KiB))
			must(t, r.write(0, block, 0))
			must(t, r.write(6*MiB, 64*KiB, cache.FUA))
			must(t, r.write(7*MiB+sector, sector, 0))
			must(t, r.read(7*MiB+sector, sector))
			must(t, r.history.record(5*MiB, 128*KiB, event{}, func() error { return r.v.WriteZeroes(5*MiB, 128*KiB, 0) }))
			must(t, r.v.Discard(0, 8*MiB))
			must(t, r.flush())
			time.Sleep(time.Hour)
		}
		must(t, r.c.Close())
		expectNoRequests(t, "disk", r.disk)

		must(t, r.start())
		must(t, r.read(7*MiB, block))
		if got := power.wokenBy(); len(got) != 1 {
			t.Errorf("woken by %v; want one wake", got)
		}
	})
}

type stampedDisk struct {
	*fakedev.Device
	stamp string
}

func (d stampedDisk) ChangeStamp() (scope, value string) { return "this boot", d.stamp }

func TestASuccessorLetsARestingDiskSleep(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		reconnect := func(stamp string) error {
			return r.connect(stampedDisk{r.disk, stamp})
		}
		r.v.Disconnect()
		must(t, reconnect("7"))
		must(t, r.v.PrepareStandby(context.Background()))
		must(t, r.write(4*MiB, block, 0))
		r.c.Halt()
		var err error
		r.c, err = cache.Open(r.ssd, r.options())
		must(t, err)
		r.v = r.c.Volumes()[0]
		r.disk.Requests()
		expectRefusal(t, reconnect("8"), identity.Written)
		must(t, reconnect("7"))
		must(t, r.read(4*MiB, block))
		expectNoRequests(t, "disk", r.disk)
	})
}

func TestAnIdleCacheWritesNothing(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(0, block))
		must(t, r.write(0, 8*block, 0))
		r.sleep(t)
		must(t, r.write(0, block, 0))
		time.Sleep(2 * time.Minute)
		r.ssd.Requests()
		time.Sleep(12 * time.Hour)
		// Only the dirty block is checked, once an hour.
		if sent := r.ssd.Requests(); len(sent) > 12 || slices.ContainsFunc(sent, func(q fakedev.Request) bool { return q.Op != fakedev.Read }) {
			t.Errorf("the SSD was sent %v", sent)
		}
		expectNoRequests(t, "disk", r.disk)
	})
}

func TestOnlyAFullOrOldCacheWakesTheDiskForWrites(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		power := r.sleep(t)
		for set := range int64(128) {
			must(t, r.write(set*64*KiB, block, 0))
			if synctest.Wait(); set == 40 && len(power.wokenBy()) > 0 {
				t.Fatal("the disk was woken with a third of the cache to spare")
			}
		}
		must(t, r.readAll())
		if got := power.wokenBy(); !slices.Equal(got, []string{"cache-full"}) {
			t.Errorf("woken by %v", got)
		}

		power = r.sleep(t)
		_ = r.v.Configure(cache.Settings{MaxDirtyAge: time.Hour})
		must(t, r.write(0, block, 0))
		time.Sleep(61 * time.Minute)
		if got := power.wokenBy(); !slices.Equal(got, []string{"dirty-age"}) || r.v.Usage().DirtyBytes > 0 {
			t.Errorf("woken by %v, and left with %+v", got, r.v.Usage())
		}
	})
}

func TestAFloodOfWritesLeavesTheHottestSetsCached(t *testing.T) {
	inBubble(t, shape{slots: 64, setSize: 64 * KiB, diskSize: 64 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		const hot, hotSize = 4 * MiB, 3 * 64 * KiB
		must(t, r.read(hot, hotSize))
		synctest.Wait()
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(20 * time.Millisecond); return nil })
		flooded := make(chan error, 1)
		go func() {
			var err error
			for set := int64(0); set < 400 && err == nil; set++ {
				time.Sleep(5 * time.Millisecond)
				err = r.write(8*MiB+set*2*64*KiB, block, 0)
			}
			flooded <- err
		}()
		for len(flooded) == 0 {
			began := time.Now()
			if must(t, r.read(hot, hotSize)); time.Since(began) > 0 {
				t.Errorf("a read of the hot sets waited %v for the disk", time.Since(began))
				break
			}
			time.Sleep(10 * time.Millisecond)
		}
		must(t, <-flooded)
	})
}

func TestAHitIsServedDuringASpinUp(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(0, 64*KiB))
		r.sleep(t)
		began, failedOnce := time.Now(), new(atomic.Bool)
		r.disk.SetHook(func(fakedev.Request) error {
			time.Sleep(time.Until(began.Add(30 * time.Second)))
			if !failedOnce.Swap(true) {
				return errBroken
			}
			return nil
		})
		misses := make(chan error, 100)
		for i := range int64(cap(misses)) {
			go func() { misses <- r.read(6*MiB+i*block, block) }()
		}
		synctest.Wait()
		must(t, r.read(0, 64*KiB))
		must(t, r.write(0, block, 0))
		must(t, r.write(6*MiB, block, cache.FUA)) // the very block that a miss is waiting for
		must(t, r.read(6*MiB, block))
		if waited := time.Since(began); waited > 0 || len(misses) > 0 {
			t.Errorf("hits took %v, and %d misses have returned", waited, len(misses))
		}
		for range cap(misses) {
			must(t, <-misses)
		}
		must(t, r.read(6*MiB, block))
	})
}

// The writer numbers its writes and waits for each, so the volume at one instant has all up to some number.
func TestTheSleepingDiskHoldsOneInstant(t *testing.T) {
	seed := firstSeed(t)
	inBubble(t, shape{slots: 200, setSize: 64 * KiB, diskSize: 8 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		rng := random(seed)
		power := r.sleep(t) // as while the controller prepares, nothing else may borrow the disk
		defer func() {
			if wakes := power.wokenBy(); len(wakes) > 0 {
				t.Errorf("the disk was needed for %v", wakes)
			}
		}()
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(5 * time.Millisecond); return nil })
		var places []int64
		write := func() {
			places = append(places, rng.Int64N(8*MiB/block)*block)
			must(t, r.write(places[len(places)-1], block, 0))
		}
		for range 1000 {
			write()
		}
		prepared := make(chan error, 1)
		go func() { prepared <- r.v.PrepareStandby(context.Background()) }()
		for len(prepared) == 0 {
			began := time.Now()
			if write(); time.Since(began) > 0 {
				t.Fatal("a write waited for the disk")
			}
			time.Sleep(3 * time.Millisecond)
		}
		must(t, <-prepared)

		got, want := r.disk.AfterPowerCut(nil).Peek(0, 8*MiB), pattern(0, 8*MiB, original)
		for i, place := range places {
			if fillSectors(want[place:][:block], place, original+1+version(i)); i >= 999 && slices.Equal(got, want) {
				return
			}
		}
		t.Error("the disk is no state that the volume was ever in")
	})
}

func TestWriteBackGoesInDiskOrderInMergedRuns(t *testing.T) {
	// The cache is large enough that no background sweep starts, whose batches would mix with the drain's.
	inBubble(t, shape{slots: 400, setSize: 64 * KiB, diskSize: 64 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		for _, offset := range []int64{5 * MiB, 3*MiB + 64*KiB, 3 * MiB, 3*MiB + 128*KiB, 4 * MiB} {
			must(t, r.write(offset, 64*KiB, 0))
		}
		r.disk.SetHook(func(request fakedev.Request) error { // the copiers run side by side
			time.Sleep(time.Duration(request.Offset))
			return nil
		})
		r.disk.Requests()
		must(t, r.drain())
		got := r.disk.Requests()
		slices.SortStableFunc(got[:3], func(a, b fakedev.Request) int { return int(a.Offset - b.Offset) })
		want := []fakedev.Request{
			{Op: fakedev.Write, Offset: 3 * MiB, Length: 192 * KiB},
			{Op: fakedev.Write, Offset: 4 * MiB, Length: 64 * KiB},
			{Op: fakedev.Write, Offset: 5 * MiB, Length: 64 * KiB},
			{Op: fakedev.Flush},
		}
		if !slices.Equal(got[:4], want) {
			t.Errorf("the disk got %v", got)
		}

		r.disk.SetHook(nil)
		for _, i := range random(1).Perm(600) {
			must(t, r.write(2*MiB+int64(i)*block*3/2&^(block-1)+int64(i)%2*block, block, 0))
		}
		r.disk.Requests()
		must(t, r.drain())
		var flushedUpTo, reached int64
		for _, request := range r.disk.Requests() {
			switch request.Op {
			case fakedev.Flush:
				flushedUpTo = reached
			case fakedev.Write:
				if reached = max(reached, request.Offset); request.Offset < flushedUpTo {
					t.Fatalf("a batch went back to %d, after one that reached %d", request.Offset, flushedUpTo)
				}
			}
		}
	})
}
