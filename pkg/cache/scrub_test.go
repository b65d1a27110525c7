package cache_test

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

const rotAt = 4 * MiB

// rotUnderACopy caches a block, and then changes it on the disk.
func (r *rig) rotUnderACopy(t *testing.T) (good, rotten []byte) {
	must(t, r.read(rotAt, block))
	time.Sleep(time.Minute)
	good, rotten = r.disk.Peek(rotAt, block), bytes.Repeat([]byte{0xee}, block)
	r.disk.Poke(rotten, rotAt)
	r.expectAt(t, rotAt, good, "the cached copy")
	return good, rotten
}

func (r *rig) expectAt(t *testing.T, offset int64, want []byte, what string) {
	t.Helper()
	got, err := r.fetch(offset, int64(len(want)))
	if must(t, err); !bytes.Equal(got, want) {
		t.Fatalf("a read at %d did not give %s", offset, what)
	}
}

func TestAScrubReadsTheDiskAndLeavesTheCacheAlone(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		good, rotten := r.rotUnderACopy(t)
		before := r.v.Stats()
		r.v.Follower().Take(func(cache.Request) {})
		endFirst, endSecond := r.v.BeginScrub(), r.v.BeginScrub()
		endFirst()
		endFirst()
		for range 3 { // what comes back would otherwise earn a place
			r.expectAt(t, 0, r.disk.Peek(0, r.disk.Size()), "the disk's bytes")
			r.expectAt(t, rotAt, rotten, "the rot")
			time.Sleep(time.Minute)
		}
		endSecond()
		time.Sleep(time.Minute)
		r.v.Follower().Take(func(request cache.Request) { t.Errorf("the policy heard of %+v", request) })
		if after := r.v.Stats(); after.CachedBytes != before.CachedBytes || after.Counts.FilledBytes != before.Counts.FilledBytes || after.Mode != cache.WriteBack {
			t.Errorf("the scrub turned %+v into %+v", before, after)
		}
		r.expectAt(t, rotAt, good, "the cached copy")
	})
}

func TestARepairReachesTheDiskAndTheCache(t *testing.T) {
	for _, mode := range modes[:3] {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			r.setMode(mode)
			r.rotUnderACopy(t)
			end, repair := r.v.BeginScrub(), bytes.Repeat([]byte{7}, block)
			must(t, r.v.Write(repair, rotAt, cache.FUA))
			if !bytes.Equal(r.disk.AfterPowerCut(nil).Peek(rotAt, block), repair) {
				t.Errorf("%v: the disk lacks the repair", mode)
			}
			end()
			r.expectAt(t, rotAt, repair, "the repair")
		})
	}
}

func TestAScrubHearsOfAnUnreadableSectorThatIsCached(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		good, _ := r.rotUnderACopy(t)
		r.disk.SetHook(func(request fakedev.Request) error {
			if request.Op == fakedev.Read && request.Overlaps(rotAt, sector) {
				return errBroken
			}
			return nil
		})
		end := r.v.BeginScrub()
		if _, err := r.fetch(rotAt, block); !errors.Is(err, errBroken) {
			t.Errorf("the read ended with %v", err)
		}
		must(t, r.read(rotAt+block, block))
		end()
		r.expectAt(t, rotAt, good, "the cached copy")
	})
}

func TestAScrubSeesWhatIsStillDirty(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.sleep(t)
		must(t, r.write(rotAt, block, 0))
		must(t, r.write(rotAt+2*block+sector, sector, 0))
		defer r.v.BeginScrub()()
		if r.v.Usage().DirtyBytes != 2*block {
			t.Fatal("the writes are not held")
		}
		must(t, r.read(rotAt-block, 5*block))
	})
}

func TestScrubsComeAndGoUnderLoad(t *testing.T) {
	seed := firstSeed(t)
	for round := range fromEnvironment(t, "SSDCACHED_ROUNDS", 10) {
		synctest.Test(t, func(t *testing.T) {
			rng := random(seed + round)
			r, end := newRig(t, cramped(rng)), func() {}
			r.jitter()
			for range 4 {
				must(t, r.load(rng, 50, func() cache.Mode {
					if end(); rng.IntN(3) > 0 {
						end = r.v.BeginScrub()
					}
					return cache.WriteBack
				}))
			}
			end()
			must(t, r.readAll())
		})
	}
}

// A block that is held in part leaves the cache once it is clean.
func TestAScrubsReadOutlastsTheWriteBackOfItsBlocks(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.sleep(t)
		must(t, errors.Join(r.write(4*MiB, sector, 0), r.write(4*MiB+block, sector, cache.FUA)))
		diskGoesOn := holdFirst(r.disk, everything)
		defer r.v.BeginScrub()()
		synctest.Wait()
		time.Sleep(time.Second)
		ssdGoesOn := holdFirst(r.ssd, func(q fakedev.Request) bool { return q.Op == fakedev.Read && roomy.isData(q.Offset) })
		read := make(chan error)
		go func() { read <- r.read(4*MiB, 2*block) }()
		synctest.Wait()
		diskGoesOn()
		must(t, r.drain())
		ssdGoesOn()
		must(t, <-read)
	})
}
