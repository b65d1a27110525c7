package cache_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

func TestALimitedInstantDoesNotTakeAllIntoMemory(t *testing.T) {
	for limit, wantAll := range map[int64]bool{0: true, block: false} {
		synctest.Test(t, func(t *testing.T) {
			p := newPool(t, 256)
			p.c.LimitInstants(limit)
			for n := range poolPlaces {
				p.write(n * poolDisks)
			}
			var read, readFirst atomic.Int64
			p.ssd.SetHook(func(r fakedev.Request) error {
				if r.Op == fakedev.Read {
					read.Add(1)
				}
				return nil
			})
			p.disks[0].SetHook(func(r fakedev.Request) error {
				if r.Op == fakedev.Write {
					readFirst.CompareAndSwap(0, read.Load())
				}
				return nil
			})
			p.sleep(0)
			p.expect(poolPlaces, 0, 0, 0)
			if all := readFirst.Load() >= poolPlaces; all != wantAll {
				t.Errorf("limit %d: %d of %d blocks were read before the first was written", limit, readFirst.Load(), poolPlaces)
			}
		})
	}
}
