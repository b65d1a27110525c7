package cache_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestADiscardEndsALossThatItCoversWhole(t *testing.T) {
	for _, mode := range []cache.Mode{cache.WriteBack, cache.WriteThrough} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			const start, covered, unnoticed, halved = 4 * MiB, 4*MiB + block, 4*MiB + 2*block, 4*MiB + 4*block
			r.sleep(t)
			must(t, r.write(start, 5*block, cache.FUA))
			sound, err := r.fetch(start, block)
			must(t, err)
			for _, bad := range []int64{covered, unnoticed, halved} {
				flip(r.ssd, r.placeOf(t, bad))
			}
			expect(t, r.read(covered, block), cache.ErrGarbled)
			expect(t, r.read(halved, block), cache.ErrGarbled)
			if r.disk.Requests(); mode != cache.WriteBack {
				r.setMode(mode)
				expect(t, r.drain(), cache.ErrGarbled)
			}
			must(t, r.v.Discard(start, 4*block+sector))
			if mode == cache.WriteBack {
				expectNoRequests(t, "disk", r.disk)
			}
			if losses := r.v.Losses(); !slices.Equal(losses, []int64{halved}) {
				t.Fatalf("in %v the losses are %v", mode, losses)
			}
			if mode == cache.WriteBack { // or else the disk has been told of the discard by now
				kept, err := r.fetch(start, block)
				must(t, errors.Join(err, same(sound, kept, "a discard")))
			}
			must(t, errors.Join(r.v.Discard(halved, block), r.v.Flush()))
			r.crash(r.afterPowerCut(nil)) // which forgets the discards
			must(t, errors.Join(r.start(), r.drain()))
			for _, bad := range []int64{covered, unnoticed, halved} {
				must(t, same(make([]byte, block), r.disk.Peek(bad, block), "nothing, and has its older bytes"))
			}
		})
	}
}
