package cache_test

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// replaceSSD leaves the rig running on an heir of so many slots, which has copied nothing yet.
func (r *rig) replaceSSD(t *testing.T, s shape) (_ cache.Inheritance, oldSSD *fakedev.Device) {
	t.Helper()
	old, oldSSD := r.c, r.ssd
	must(t, errors.Join(r.drain(), old.Close()))
	r.ssd, r.handover = fakedev.New(s.ssdSize(), s.ssdSector), make([]byte, cache.HandoverSize)
	must(t, old.Outline().FormatHeir(r.ssd, r.ssd.Size(), old.Mark(), "key", "device key"))
	var err error
	r.c, err = cache.Open(r.ssd, r.options())
	must(t, err)
	r.v = r.c.Volumes()[0]
	return r.c.Inherit(old), oldSSD
}

func copyAll(t *testing.T, in cache.Inheritance) {
	t.Helper()
	_, err := in.Copy(context.Background(), nil)
	must(t, err)
	in.End()
}

func TestAnHeirNeverServesWhatWasOverwrittenSince(t *testing.T) {
	first := firstSeed(t)
	for seed := first; seed < first+30; seed++ {
		rng := random(seed)
		s := cramped(rng)
		r := newRig(t, s)
		for range 40 {
			must(t, r.request(rng))
		}
		s.slots, s.ssdSector = 4+rng.IntN(12), cramped(rng).ssdSector
		in, _ := r.replaceSSD(t, s)
		must(t, r.connect(r.disk))
		r.setMode(modes[rng.IntN(3)])
		var users sync.WaitGroup
		for user := range uint64(3) {
			users.Go(func() {
				own := random(seed<<8 + user)
				for range 30 {
					if err := r.request(own); err != nil {
						t.Errorf("seed %d: %v", seed, err)
						return
					}
				}
			})
		}
		if rng.IntN(2) == 0 {
			users.Wait()
		}
		copyAll(t, in)
		users.Wait()
		if err := r.readAll(); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestAnHeirTakesNothingThatChangedOrFails(t *testing.T) {
	const at = 3 * MiB
	for name, change := range map[string]func(r *rig, old *fakedev.Device) error{
		"a quick write that is evicted": func(r *rig, _ *fakedev.Device) error {
			return errors.Join(r.write(at, block, 0), r.drain(), r.v.Vacate(context.Background()))
		},
		"a write past the cache": func(r *rig, _ *fakedev.Device) error {
			r.setMode(cache.ReadOnly)
			return r.write(at, sector, 0)
		},
		"a discard": func(r *rig, _ *fakedev.Device) error { return r.discard(at, block) },
		"a disk that was changed": func(r *rig, _ *fakedev.Device) error {
			r.v.Disconnect()
			r.disk.Poke([]byte("changed"), 0)
			return r.connect(r.disk)
		},
		"an old SSD that fails": func(_ *rig, old *fakedev.Device) error {
			old.SetHook(func(fakedev.Request) error { return errBroken })
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, roomy)
			must(t, r.write(at, block, 0))
			in, old := r.replaceSSD(t, roomy)
			must(t, r.connect(r.disk))
			must(t, change(r, old))
			if copyAll(t, in); r.v.Usage().CachedBytes > 0 {
				t.Error("the block was copied")
			}
			must(t, r.read(at, block))
		})
	}
}

func TestAnHeirLeavesAGarbledBlockToTheDisk(t *testing.T) {
	const at = 3 * MiB
	r := newRig(t, roomy)
	must(t, r.write(at, 3*block, 0))
	in, old := r.replaceSSD(t, roomy)
	place := bytes.Index(old.Peek(0, old.Size()), r.disk.Peek(at+block, block))
	old.Poke([]byte("garbled"), int64(place))
	if copyAll(t, in); r.v.Usage().CachedBytes != 2*block {
		t.Errorf("%d bytes were copied", r.v.Usage().CachedBytes)
	}
	must(t, errors.Join(r.connect(r.disk), r.read(at, 3*block)))
}

func TestASmallerHeirKeepsThePinnedAndTheHottest(t *testing.T) {
	const sets, start = 40, 2 * MiB
	r, small := newRig(t, roomy), roomy
	place := func(set int) int64 { return start + int64(set)*roomy.setSize }
	pins := []cache.Range{{Offset: place(0), Length: roomy.setSize}}
	must(t, r.v.SetPins(pins))
	for set := range sets {
		must(t, r.v.Warm(context.Background(), []cache.Range{{Offset: place(set), Length: roomy.setSize}}, 0, nil))
	}
	small.slots = 10
	in, _ := r.replaceSSD(t, small)
	must(t, r.v.SetPins(pins))
	copyAll(t, in)
	expect := func(oldest int) {
		t.Helper()
		for set := range sets {
			if cached := bytes.Equal(r.v.Peek(place(set), block), r.disk.Peek(place(set), block)); cached != (set == 0 || set >= oldest) {
				t.Errorf("set %d: cached is %v", set, cached)
			}
		}
	}
	stats := r.c.Stats()
	kept := stats.Slots - stats.FreeSlots - 1
	if expect(sets - kept); kept < small.slots-3 {
		t.Errorf("only %d sets were kept", kept)
	}
	// The next to go is the coldest of them, although it came last.
	must(t, r.connect(r.disk))
	must(t, r.v.Warm(context.Background(), []cache.Range{{Offset: place(sets), Length: block}}, 0, nil))
	expect(sets - kept + 1)
}
