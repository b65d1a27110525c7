package feed

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/policy"
)

func TestTheRingAccountsForEveryRequestOnce(t *testing.T) {
	const writers, each = 4, ringSize / 4
	ring, tail := new(ring), uint64(0)
	var adding sync.WaitGroup
	var done atomic.Bool
	for w := range int64(writers) {
		adding.Go(func() {
			for i := range int64(each) {
				ring.add(policy.Access{Offset: 1<<49 + (w*each+i)*4096, Length: 32 << 20, Write: true}, false, time.Time{})
			}
		})
	}
	go func() { adding.Wait(); done.Store(true) }()
	seen, lost := map[int64]bool{}, int64(0)
	for last := false; !last; {
		last = done.Load()
		lost += ring.read(&tail, func(r Request) {
			if seen[r.Offset] || r.Offset < 1<<49 || r.Length != 32<<20 || !r.Write || r.Meta {
				t.Fatalf("repeated or garbled: %+v", r)
			}
			seen[r.Offset] = true
		})
	}
	if len(seen) != writers*each || lost > 0 {
		t.Errorf("%d seen and %d lost, of %d", len(seen), lost, writers*each)
	}
	for range 3 * ringSize {
		ring.add(policy.Access{Length: 512}, false, time.Time{})
	}
	kept := int64(0)
	if lost = ring.read(&tail, func(Request) { kept++ }); kept == 0 || kept+lost != 3*ringSize {
		t.Errorf("an overrun kept %d and lost %d, of %d", kept, lost, 3*ringSize)
	}
	if allocations := testing.AllocsPerRun(100, func() { ring.add(policy.Access{Length: 512}, false, time.Time{}) }); allocations > 0 {
		t.Errorf("add allocates %v times", allocations)
	}
}
