package cache_test

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestASlotStaysUntilItsLastHitIsFinished(t *testing.T) {
	const setSize = 16 * KiB
	inBubble(t, shape{slots: 8, setSize: setSize, diskSize: 20 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		// Two sets of one stripe, which counts the readers of one slot only. The second set's hits
		// begin before and after the first's ends, so they are counted in both places.
		const first, second = 0, cache.StripeCount * setSize
		begin := func(offset int64) (*cache.Hit, int64) {
			must(t, r.read(offset, setSize))
			synctest.Wait()
			hit := new(cache.Hit)
			at, ok := r.v.BeginRead(hit, offset, block, 0)
			if !ok {
				t.Fatalf("the block at %d is not cached", offset)
			}
			return hit, at
		}
		survives := func(offset, at int64) bool {
			for set := range int64(64) {
				must(t, r.write(MiB+set*setSize, setSize, 0))
			}
			time.Sleep(time.Minute)
			p := make([]byte, block)
			_, err := r.ssd.ReadAt(p, at)
			must(t, err)
			return bytes.Equal(p, pattern(offset, block, original))
		}
		lone, firstAt := begin(first)
		early, secondAt := begin(second)
		if !survives(first, firstAt) || !survives(second, secondAt) {
			t.Fatal("a slot was reused under its only hit")
		}
		lone.Finish(nil)
		late, _ := begin(second)
		early.Finish(nil)
		if !survives(second, secondAt) {
			t.Fatal("a slot was reused under the last of its hits")
		}
		late.Finish(nil)
		_ = r.v.Configure(cache.Settings{Mode: cache.PassThrough})
		time.Sleep(time.Minute)
		if sets := r.v.Usage().Sets; sets != 0 {
			t.Errorf("%d sets cannot be evicted, with no hit under way", sets)
		}
	})
}
