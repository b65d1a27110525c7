package cache_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestWarmKeepsAllThatItFetchedOrFails(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(4*MiB, 4*MiB))
		must(t, r.v.Discard(7*MiB, MiB)) // leaves cold sets, too few to be evicted first
		synctest.Wait()
		r.warm(t, 0, 3*MiB+512*KiB)
		synctest.Wait()
		r.expectHit(t, 0, 3*MiB+512*KiB)
		if r.v.Warm(context.Background(), []cache.Range{{Offset: 4 * MiB, Length: 4 * MiB}}, 0, nil) == nil {
			t.Error("a range as large as the cache is said to be warm")
		}
		if pinned := r.c.Stats().PinnedSlots; pinned != 0 {
			t.Errorf("warming has left %d slots pinned", pinned)
		}
	})
}

func TestAPinThatWasEmptiedIsFilledAgain(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.v.SetPins([]cache.Range{{Offset: 3 * MiB, Length: 512 * KiB}}))
		r.warm(t, 3*MiB, 512*KiB)
		r.setMode(cache.PassThrough)
		if synctest.Wait(); r.v.UncachedPins() != 512*KiB {
			t.Errorf("in pass-through mode, %d pinned bytes are said to be uncached", r.v.UncachedPins())
		}
		r.setMode(cache.WriteBack)
		if synctest.Wait(); r.v.UncachedPins() != 0 {
			t.Errorf("%d pinned bytes are still uncached", r.v.UncachedPins())
		}
		r.expectHit(t, 3*MiB, 512*KiB)
	})
}
