package slots

import (
	"iter"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

func (v *Volume) pinned(set setmap.Set) bool {
	pins := v.pins.Load()
	return pins != nil && int(set)/64 < len(*pins) && pins.Has(int(set)) // the volume may have grown since
}

// Pins counts the sets that are never evicted, cached or not.
func (v *Volume) Pins() int {
	if pins := v.pins.Load(); pins != nil {
		return pins.Count()
	}
	return 0
}

// PinnedSets yields those sets.
func (v *Volume) PinnedSets() iter.Seq[setmap.Set] {
	return func(yield func(setmap.Set) bool) {
		if pins := v.pins.Load(); pins != nil {
			for run := range pins.Runs() {
				for set := run.First; set < run.End; set++ {
					if !yield(setmap.Set(set)) {
						return
					}
				}
			}
		}
	}
}

// SetPins replaces the sets that are never evicted.
func (v *Volume) SetPins(pins setmap.Bitmap) {
	v.pins.Store(&pins)
	v.eachSlot(func(slot setmap.Slot, set setmap.Set) {
		if v.pinned(set) {
			v.t.Map.SetClass(slot, setmap.Pinned)
		} else {
			v.t.Map.Unpin(slot)
		}
	})
}

// Rescue reports whether the cache holds all of a piece. If so it pins the set, while a quarter of the slots is left.
func (v *Volume) Rescue(p Piece) bool {
	t := v.t
	defer t.lock(p.Key).Unlock()
	slot, held := t.Map.Holds(p.Key, p.blocks())
	if held && t.Map.Count(setmap.Pinned) < len(t.controls)*3/4 {
		t.Map.SetClass(slot, setmap.Pinned)
		t.markChanged(slot)
	}
	return held
}

// Shelter keeps sets from eviction for a while. It is for one goroutine.
type Shelter struct {
	v     *Volume
	least setmap.Class
	taken []sheltered
}

type sheltered struct {
	key   setmap.Key
	class setmap.Class
}

// Shelter returns an empty one. Its sets leave it as the newest of their class, or of the least one.
func (v *Volume) Shelter(least setmap.Class) *Shelter { return &Shelter{v: v, least: least} }

// Take passes over a set that is not cached, or is pinned.
func (s *Shelter) Take(key setmap.Key) {
	t := s.v.t
	defer t.lock(key).Unlock()
	if slot, mapped := t.Map.Lookup(key); mapped && t.Map.Class(slot) != setmap.Pinned {
		s.taken = append(s.taken, sheltered{key, max(s.least, t.Map.Class(slot))})
		t.Map.SetClass(slot, setmap.Pinned)
	}
}

// End may be called again.
func (s *Shelter) End() {
	t := s.v.t
	for _, set := range s.taken {
		stripe := t.lock(set.key)
		if slot, mapped := t.Map.Lookup(set.key); mapped && !s.v.pinned(set.key.Set) {
			t.Map.Unpin(slot)
			t.Map.SetClass(slot, set.class)
		}
		stripe.Unlock()
	}
	s.taken = nil
}
