package cache_test

import (
	"math/rand/v2"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// jitter shuffles the order in which concurrent requests reach the devices.
func (r *rig) jitter() {
	r.disk.SetHook(func(fakedev.Request) error {
		time.Sleep(rand.N[time.Duration](3) * time.Millisecond)
		return nil
	})
	r.ssd.SetHook(func(fakedev.Request) error {
		for range rand.N(4) {
			runtime.Gosched()
		}
		return nil
	})
}

// load runs overlapping requests from several goroutines, with chores beside them.
func (r *rig) load(rng *rand.Rand, requests int, mode func() cache.Mode) error {
	var group errgroup.Group
	for range 6 {
		rng := random(rng.Uint64())
		group.Go(func() error {
			for range requests {
				if err := r.request(rng); err != nil {
					return err
				}
				if rng.IntN(50) == 0 {
					time.Sleep(time.Duration(rng.IntN(20)) * time.Second)
				}
			}
			return nil
		})
	}
	group.Go(func() error {
		for range 5 {
			if err := r.chore(rng, mode); err != nil {
				return err
			}
		}
		return nil
	})
	return group.Wait()
}

func TestVolumeBehavesLikeAByteArray(t *testing.T) {
	seed := firstSeed(t)
	cases := map[string]func(*rand.Rand) cache.Mode{"changing": func(rng *rand.Rand) cache.Mode { return modes[rng.IntN(len(modes))] }}
	for _, mode := range modes {
		cases[mode.String()] = func(*rand.Rand) cache.Mode { return mode }
	}
	for name, pick := range cases {
		t.Run(name, func(t *testing.T) {
			for round := range fromEnvironment(t, "SSDCACHED_ROUNDS", 3) {
				synctest.Test(t, func(t *testing.T) { compareWithModel(t, random(seed+round), pick) })
			}
		})
	}
}

func compareWithModel(t *testing.T, rng *rand.Rand, pick func(*rand.Rand) cache.Mode) {
	r, mode := newRig(t, cramped(rng)), func() cache.Mode { return pick(rng) }
	for range 4 {
		r.thin = rng.IntN(2) == 0 // from the next start on
		r.jitter()
		r.setMode(mode())
		must(t, r.load(rng, 100, mode))
		before, err := r.fetch(0, r.disk.Size())
		must(t, err)
		must(t, r.noneGarbled())
		if r.ssd.SetHook(nil); rng.IntN(2) == 0 {
			must(t, r.c.Close())
		} else {
			r.c.Halt()
		}
		must(t, r.start())
		must(t, r.readAll())
		after, err := r.fetch(0, r.disk.Size())
		must(t, err)
		must(t, r.history.kept(before, after, since(never), "a restart"))
	}
	served, err := r.fetch(0, r.disk.Size())
	must(t, err)
	must(t, r.drain())
	must(t, r.checkBareDisk(since(r.history.tick())))
	must(t, r.history.kept(served, r.disk.Peek(0, r.disk.Size()), since(never), "a drain"))
}
