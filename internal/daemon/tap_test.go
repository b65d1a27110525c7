package daemon

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/trace"
)

func TestTapAccountsForEveryRequestOnce(t *testing.T) {
	const writers, each = 4, tapSize / 4
	ring := &tap{doorbell: await.NewSignal()}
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
		lost += ring.take(func(r trace.Request) {
			if seen[r.Offset] || r.Offset < 1<<49 || r.Length != 32<<20 || r.Op != trace.Write || r.Meta {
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
	if lost = ring.take(func(trace.Request) { kept++ }); kept == 0 || kept+lost != 3*tapSize {
		t.Errorf("an overrun kept %d and lost %d, of %d", kept, lost, 3*tapSize)
	}
	if allocations := testing.AllocsPerRun(100, func() { ring.add(0, 512, false, false, 0) }); allocations > 0 {
		t.Errorf("add allocates %v times", allocations)
	}
}
