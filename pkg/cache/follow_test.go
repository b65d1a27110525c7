package cache_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestAFollowerIsWokenSeldomButBeforeTheRingOverruns(t *testing.T) {
	const seconds = 2
	for _, load := range []struct{ perTick, mostBatches int }{{1, seconds*10 + 2}, {2048, seconds*100/2 + 2}} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			must(t, r.read(4*MiB, block))
			time.Sleep(time.Minute)
			follower, batches, seen := r.v.Follower(), 0, 0
			follower.Take(func(cache.Request) {})
			go func() {
				for {
					select {
					case <-follower.Waiting:
						follower.Take(func(cache.Request) { seen++ })
						batches++
					case <-t.Context().Done():
						return
					}
				}
			}()
			var hit cache.Hit
			data := pattern(4*MiB, block, original)
			for range seconds * 100 {
				for range load.perTick {
					if _, ok := r.v.BeginRead(&hit, 4*MiB, block, 0); ok {
						hit.Finish(data)
					}
				}
				time.Sleep(10 * time.Millisecond)
			}
			time.Sleep(time.Second)
			synctest.Wait()
			if sent := seconds * 100 * load.perTick; seen != sent || batches > load.mostBatches {
				t.Errorf("%d of %d requests came, in %d batches; want all, in at most %d", seen, sent, batches, load.mostBatches)
			}
		})
	}
}
