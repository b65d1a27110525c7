package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

func TestStandbyWaitsOutABurstOfWrites(t *testing.T) {
	inBubble(t, shape{slots: 2000, setSize: 64 * KiB, diskSize: 64 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		r.sleep(t)
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(20 * time.Millisecond); return nil })
		const every = 3 * block // so that no two blocks share a run
		place := int64(0)
		burst := func(blocks int) {
			for range blocks {
				must(t, r.write(place, block, 0))
				place += every
				time.Sleep(2 * time.Millisecond)
			}
		}
		burst(1000)
		prepared := make(chan error, 1)
		go func() { prepared <- r.v.PrepareStandby(context.Background()) }()
		burst(1000)
		r.disk.Requests()
		burst(2000)
		expectNoRequests(t, "disk", r.disk)
		must(t, <-prepared)
		if dirty := r.v.Usage().DirtyBytes; dirty != 0 {
			t.Errorf("%d bytes are dirty after the burst", dirty)
		}
	})
}

func TestASteadyWriterDoesNotKeepTheDiskUp(t *testing.T) {
	inBubble(t, shape{slots: 4000, setSize: 64 * KiB, diskSize: 256 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		r.sleep(t)
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(30 * time.Millisecond); return nil })
		for n := range int64(600) { // scattered, so that the disk takes them more slowly than the writer writes
			must(t, r.write(n*3*block, block, 0))
		}
		prepared := make(chan error, 1)
		go func() { prepared <- r.v.PrepareStandby(context.Background()) }()
		for offset := int64(16 * MiB); len(prepared) == 0 && offset < 64*MiB; offset += 64 * KiB {
			must(t, r.write(offset, 64*KiB, 0))
			time.Sleep(time.Second / 16)
		}
		if len(prepared) == 0 {
			t.Error("a writer of 1 MiB a second held up the standby for 48 s")
		}
		must(t, <-prepared)
	})
}

func TestStandbyYieldsToARewriterAndStillComes(t *testing.T) {
	inBubble(t, shape{slots: 2000, setSize: 64 * KiB, diskSize: 64 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		r.sleep(t)
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(20 * time.Millisecond); return nil })
		for n := range int64(1000) {
			must(t, r.write(2*MiB+n*3*block, block, 0)) // past the watched areas, which take one write at a time
		}
		prepared := make(chan error, 1)
		go func() { prepared <- r.v.PrepareStandby(context.Background()) }()
		rewrite := func(lasting time.Duration) {
			const every = 10 * time.Millisecond
			for range lasting / every {
				must(t, r.write(32*MiB, 16*KiB, 0))
				time.Sleep(every)
			}
		}
		rewrite(2 * time.Second) // outlasts one batch
		r.disk.Requests()
		rewrite(3 * time.Second)
		expectNoRequests(t, "disk", r.disk)
		rewrite(20 * time.Second)
		if len(prepared) == 0 {
			t.Error("the rewriter held up the standby for longer than the pauses between its batches")
		}
		must(t, <-prepared)
	})
}

// standbyBesideWriter starts a standby with a backlog of long runs, which the disk takes far faster, in bytes, than
// they arrive. It writes a block at each place until the standby is ready, and returns when that was, and when the
// disk got its first write.
func standbyBesideWriter(t *testing.T, place func(n int64) (offset int64, ok bool)) (firstWrite, ready time.Duration) {
	t.Helper()
	inBubble(t, shape{slots: 4000, setSize: 64 * KiB, diskSize: 256 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		r.sleep(t)
		for offset := int64(192 * MiB); offset < 232*MiB; offset += MiB {
			must(t, r.write(offset, MiB, 0))
		}
		began, first := time.Now(), make(chan time.Duration, 1)
		r.disk.SetHook(func(fakedev.Request) error {
			select {
			case first <- time.Since(began):
			default:
			}
			time.Sleep(time.Millisecond)
			return nil
		})
		prepared := make(chan error, 1)
		go func() { prepared <- r.v.PrepareStandby(context.Background()) }()
		for n := int64(0); len(prepared) == 0; n++ {
			if time.Since(began) > time.Minute {
				t.Fatal("the standby did not come")
			}
			if offset, ok := place(n); ok {
				must(t, r.write(offset, block, 0))
			}
			time.Sleep(time.Second / 400)
		}
		must(t, <-prepared)
		firstWrite, ready = <-first, time.Since(began)
	})
	return firstWrite, ready
}

func TestStandbyYieldsOnlyToScatteredWritesAndNotForLong(t *testing.T) {
	for name, c := range map[string]struct {
		place func(n int64) (int64, bool)
		wait  time.Duration
	}{
		"a burst":       {func(n int64) (int64, bool) { return 2 * n * block, n < 4000 }, 10 * time.Second},
		"without end":   {func(n int64) (int64, bool) { return 2 * n * block, true }, 30 * time.Second},
		"a trickle":     {func(n int64) (int64, bool) { return 2 * n * block, n%4 == 0 }, 0},
		"an appender":   {func(n int64) (int64, bool) { return n * block, true }, 0},
		"the same spot": {func(int64) (int64, bool) { return 0, true }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			firstWrite, ready := standbyBesideWriter(t, c.place)
			if firstWrite < c.wait || firstWrite > c.wait+time.Second/2 || ready > c.wait+6*time.Second {
				t.Errorf("the disk got its first write after %v and its last after %v; want a pause of %v", firstWrite, ready, c.wait)
			}
		})
	}
}
