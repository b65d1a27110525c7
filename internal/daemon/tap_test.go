package daemon

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/base/blockio"
)

func newTap() *tap { return &tap{doorbell: await.NewSignal(), filling: await.NewSignal()} }

func TestTapIsEmptiedSeldomButBeforeItOverruns(t *testing.T) {
	const seconds = 4
	for _, load := range []struct{ perTick, mostBatches int }{{1, seconds + 1}, {tapSize / 8, seconds*100/2 + 1}} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			ring, batches, seen := newTap(), 0, 0
			var emptying sync.WaitGroup
			emptying.Go(func() {
				for ; ring.awaitBatch(ctx); batches++ {
					ring.take(func(blockio.Request) { seen++ })
				}
			})
			for range seconds * 100 {
				for range load.perTick {
					ring.add(0, 512, false, false, 0)
				}
				time.Sleep(10 * time.Millisecond)
			}
			time.Sleep(2 * tapDelay)
			cancel()
			emptying.Wait()
			if sent := seconds * 100 * load.perTick; seen != sent || batches > load.mostBatches {
				t.Errorf("%d of %d requests came, in %d batches; want all, in at most %d", seen, sent, batches, load.mostBatches)
			}
		})
	}
}

func TestOnlyAWriteToAVolumeOnRecordAsCleanCallsForANewRecord(t *testing.T) {
	for _, request := range []struct{ write, recordedDirty, calls bool }{{true, false, true}, {false, false, false}, {true, true, false}} {
		v := &volume{d: &Daemon{keeper: keeper{dirtied: await.NewSignal()}}}
		v.usage.setStarts(nil)
		v.recordedDirty.Store(request.recordedDirty)
		if v.passOn(0, 512, request.write, false, 0); (len(v.d.dirtied) == 1) != request.calls {
			t.Errorf("%+v: got the opposite", request)
		}
	}
}

func TestTapAccountsForEveryRequestOnce(t *testing.T) {
	const writers, each = 4, tapSize / 4
	ring := newTap()
	var adding sync.WaitGroup
	var done atomic.Bool
	for w := range int64(writers) {
		adding.Go(func() {
			for i := range int64(each) {
				ring.add(1<<49+(w*each+i)*4096, 32<<20, true, false, 0)
			}
		})
	}
	go func() { adding.Wait(); done.Store(true) }()
	seen, lost := map[int64]bool{}, int64(0)
	for last := false; !last; {
		last = done.Load()
		lost += ring.take(func(r blockio.Request) {
			if seen[r.Offset] || r.Offset < 1<<49 || r.Length != 32<<20 || r.Op != blockio.Write || r.Meta {
				t.Fatalf("repeated or garbled: %+v", r)
			}
			seen[r.Offset] = true
		})
	}
	if len(seen) != writers*each || lost > 0 {
		t.Errorf("%d seen and %d lost, of %d", len(seen), lost, writers*each)
	}
	for range 3 * tapSize {
		ring.add(0, 512, false, false, 0)
	}
	kept := int64(0)
	if lost = ring.take(func(blockio.Request) { kept++ }); kept == 0 || kept+lost != 3*tapSize {
		t.Errorf("an overrun kept %d and lost %d, of %d", kept, lost, 3*tapSize)
	}
	if allocations := testing.AllocsPerRun(100, func() { ring.add(0, 512, false, false, 0) }); allocations > 0 {
		t.Errorf("add allocates %v times", allocations)
	}
}
