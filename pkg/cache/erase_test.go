package cache_test

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

var secret = []byte("a private letter")

func (m machine) showsSecret() bool { return bytes.Contains(m.ssd.Peek(0, m.ssd.Size()), secret) }

// leaveSecrets has a second volume write all over the cache, between requests to the first, and abandons it.
func (r *rig) leaveSecrets(t *testing.T, rng *rand.Rand) {
	disk := fakedev.New(r.disk.Size(), sector)
	v, err := r.c.Attach(cache.Label{Name: "private", Identity: "disk-2"}, disk, nil)
	must(t, err)
	must(t, connect(v, cache.Disk{Device: disk, Known: cache.Evidence{Name: identity.OwnName}}))
	text := bytes.Repeat(secret, 16*KiB/len(secret))
	for range 24 {
		must(t, v.Write(text, rng.Int64N(12)*16*KiB, cache.FUA))
		must(t, r.request(rng))
	}
	must(t, r.drain())
	must(t, v.Write(text, 0, cache.FUA))
	must(t, v.Abandon())
}

func TestErasingSurvivesAPowerCutAndSparesOtherVolumes(t *testing.T) {
	first, interrupted := firstSeed(t), 0
	for seed := first; seed < first+fromEnvironment(t, "SSDCACHED_ERASE_RUNS", 150) && !t.Failed(); seed++ {
		synctest.Test(t, func(t *testing.T) {
			defer func() {
				if t.Failed() {
					t.Logf("SSDCACHED_SEED=%d", seed)
				}
			}()
			rng := random(seed)
			r := newRig(t, cramped(rng))
			r.leaveSecrets(t, rng)
			for range rng.IntN(8) {
				r.setMode(modes[rng.IntN(len(modes))])
				must(t, r.request(rng))
			}
			r.setMode(modes[rng.IntN(2)*rng.IntN(len(modes))])
			cut := r.eraseUntilPowerCut(t, rng)

			must(t, r.start())
			if slices.Contains(r.c.Unerased(), "private") {
				interrupted++
			} else if r.showsSecret() {
				t.Fatal("the erasing is on record as done, and the SSD holds the volume's data")
			}
			must(t, r.c.Erase(context.Background(), nil))
			if left := r.afterPowerCut(nil); left.showsSecret() || len(r.c.Unerased()) > 0 {
				t.Fatalf("the SSD holds the volume's data after erasing; unerased: %q", r.c.Unerased())
			}
			all, err := r.fetch(0, r.disk.Size())
			must(t, err)
			must(t, r.history.check(all, 0, cut))
		})
	}
	if interrupted == 0 {
		t.Error("no power cut fell within the erasing")
	}
}

// A block that is held in part leaves the cache as it is written back, a moment before the journal says so.
func TestErasingSparesWhatTheJournalStillCallsDirty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rng := random(firstSeed(t))
		r := newRig(t, roomy)
		other, err := r.c.Attach(cache.Label{Name: "private"}, fakedev.New(MiB, sector), nil)
		must(t, err)
		must(t, other.Abandon())
		must(t, r.write(4*MiB, sector, cache.FUA))
		must(t, r.write(0, block, cache.FUA)) // watched, so the drain ends by reading the disk

		var wrecks []machine
		var once sync.Once
		r.disk.SetHook(func(fakedev.Request) error {
			if r.v.Usage().DirtyBytes == 0 {
				once.Do(func() {
					r.ssd.SetHook(func(fakedev.Request) error {
						wrecks = append(wrecks, r.afterPowerCut(rng), machine{r.ssd.Clone(), r.disk.Clone(), r.store.Clone(), nil})
						return nil
					})
					err = r.c.Erase(context.Background(), nil)
					r.ssd.SetHook(nil)
				})
			}
			return nil
		})
		must(t, r.drain())
		if must(t, err); len(wrecks) == 0 {
			t.Fatal("nothing was erased during the drain")
		}
		for _, left := range wrecks {
			r.crash(left)
			must(t, r.start())
			must(t, r.read(4*MiB, block))
		}
	})
}

// eraseUntilPowerCut serves the volume meanwhile, and cuts the power at a random request to the SSD.
func (r *rig) eraseUntilPowerCut(t *testing.T, rng *rand.Rand) (survives window) {
	var mu sync.Mutex
	var left machine
	fuse, dice := 1+rng.IntN(80), random(rng.Uint64())
	cut := func() {
		survives = r.history.sinceFlush()
		left = r.afterPowerCut(dice)
		survives.may = r.history.tick()
	}
	r.ssd.SetHook(func(fakedev.Request) error {
		if r.v.GateIsHeld() {
			return nil
		}
		mu.Lock()
		delay := time.Duration(1+dice.IntN(1_000_000)) * time.Nanosecond
		mu.Unlock()
		time.Sleep(delay) // it ends only when all else is at rest, so the cut is of one instant
		mu.Lock()
		defer mu.Unlock()
		if fuse--; fuse == 0 {
			cut()
		}
		return nil
	})
	var erasing sync.WaitGroup
	var err error
	erasing.Go(func() { err = r.c.Erase(context.Background(), nil) })
	var failure error
	for range 20 {
		failure = errors.Join(failure, r.request(rng))
	}
	erasing.Wait()
	must(t, errors.Join(err, failure, r.readAll()))
	r.c.Halt()
	if fuse > 0 {
		cut()
	}
	r.machine = left
	return survives
}

// A checksum confirms a guess at the data.
func TestErasingClearsTheSumsOfDataThatIsGoneAlready(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(4*MiB, MiB, cache.FUA))
		must(t, r.v.Abandon())
		g := roomy.geometry()
		r.ssd.Poke(make([]byte, g.DataEnd()-g.DataStart), g.DataStart) // as an erasing that was cut short leaves it
		must(t, r.c.Erase(context.Background(), nil))
		if left := r.ssd.AfterPowerCut(nil).Peek(g.SumsStart, g.DataStart-g.SumsStart); !bytes.Equal(left, make([]byte, len(left))) {
			t.Error("the SSD still has the sums")
		}
	})
}
