package cache_test

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// usedBlocks returns the offsets of the blocks of the superblocks and the journal that are not blank.
func usedBlocks(ssd *fakedev.Device, s shape) (offsets []int64) {
	for offset, end := int64(0), ssd.Size(); offset < end; offset += block {
		if (offset <= MiB || s.isJournal(offset)) && [8]byte(ssd.Peek(offset, 8)) != [8]byte{} {
			offsets = append(offsets, offset)
		}
	}
	return offsets
}

func garble(ssd *fakedev.Device, offset int64, rng *rand.Rand) {
	junk := make([]byte, 1+rng.IntN(64))
	for i := range junk {
		junk[i] = byte(rng.Uint32())
	}
	ssd.Poke(junk, offset+rng.Int64N(64))
}

func TestDamageGivesRecoveryOrRefusal(t *testing.T) {
	first, outcomes := firstSeed(t), map[string]int{}
	for seed := first; seed < first+10*fromEnvironment(t, "SSDCACHED_ROUNDS", 3); seed++ {
		rng := random(seed)
		shape := cramped(rng)
		inBubble(t, shape, func(t *testing.T, r *rig) {
			for range 60 {
				must(t, r.request(rng))
			}
			must(t, r.flush())
			stopped := seed%2 == 0
			if synctest.Wait(); stopped {
				must(t, r.c.Close())
			}
			r.c.Halt()
			sound, used := r.afterPowerCut(nil), usedBlocks(r.ssd, shape)
			for range 10 {
				r.machine = sound.afterPowerCut(nil)
				// After a crash, a last commit that has lost both copies looks like one that was never made.
				last := lastCommit(r.ssd, used)
				hits := []int{1, 1, 5, 40}[rng.IntN(4)]
				for range hits {
					if offset := used[rng.IntN(len(used))]; stopped || offset != last {
						garble(r.ssd, offset, rng)
					}
				}
				outcome := r.recoverOrSalvage(t)
				if outcomes[outcome]++; hits == 1 && outcome != "recovered" {
					t.Fatalf("seed %d: one damaged block was enough to be %s", seed, outcome)
				}
			}
		})
	}
	if t.Log(outcomes); outcomes["recovered"] == 0 || outcomes["salvaged"] == 0 {
		t.Error("the damage was too light or too heavy to test anything")
	}
}

// lastCommit returns the offset of one copy of the journal block with the highest commit number.
func lastCommit(ssd *fakedev.Device, used []int64) (last int64) {
	highest := uint64(0)
	for _, offset := range used {
		if number := binary.LittleEndian.Uint64(ssd.Peek(offset+16, 8)); offset > MiB && number > highest {
			highest, last = number, offset
		}
	}
	return last
}

func (r *rig) recoverOrSalvage(t *testing.T) (outcome string) {
	r.ssd.Requests()
	_, verdict := cache.Check(context.Background(), r.ssd, r.options(), nil)
	for _, request := range r.ssd.Requests() {
		if request.Op != fakedev.Read {
			t.Fatalf("check sent %v", request)
		}
	}
	err := r.start()
	if (err == nil) != (verdict == nil) {
		t.Fatalf("check says %v, and recovery %v", verdict, err)
	}
	if err == nil {
		defer r.c.Halt()
		must(t, r.readAll())
		return "recovered"
	}
	if !errors.Is(err, cache.ErrNoCache) {
		expect(t, err, cache.ErrDamaged)
	}
	c, err := cache.Open(r.ssd, cache.Options{Salvage: true})
	if err != nil {
		return "refused"
	}
	defer c.Halt()
	r.v = c.Volumes()[0]
	must(t, r.offer(cache.Disk{Device: r.disk, Answer: cache.Answer{Keep: identity.KeepCache}}))
	// A block that was overwritten after a commit that is lost can't be told from a garbled one.
	if err := r.drain(); !errors.Is(err, cache.ErrGarbled) {
		must(t, err)
	}
	must(t, r.checkBareDisk(window{may: never})) // old perhaps, but never foreign
	return "salvaged"
}

func TestSalvageSavesWhatLiesEitherSideOfAGap(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(2*MiB, block, cache.FUA))
		must(t, r.write(3*MiB, block, cache.FUA))
		gap := lastCommit(r.ssd, usedBlocks(r.ssd, roomy))
		must(t, r.write(4*MiB, block, cache.FUA))
		r.crash(r.afterPowerCut(nil))
		journal := roomy.geometry().Journal[0]
		r.ssd.Poke(make([]byte, block), gap)
		r.ssd.Poke(make([]byte, block), gap+journal[1]-journal[0])
		expect(t, cache.Format(r.ssd, cache.Layout{SetSize: 64 * KiB}, r.options()), cache.ErrDamaged)
		if outcome := r.recoverOrSalvage(t); outcome != "salvaged" {
			t.Fatal(outcome)
		}
		for _, offset := range []int64{2 * MiB, 4 * MiB} {
			must(t, r.history.check(r.disk.Peek(offset, block), offset, since(r.history.tick())))
		}
	})
}
