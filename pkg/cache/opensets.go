package cache

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// closeInterval is how often quiet sets are closed. A shorter one costs more commits for sets that
// are written now and then; a longer one leaves more to fetch again after a crash.
const closeInterval = 15 * time.Second

// streamSets is how many sets one commit opens for a writer who seems to be moving through the disk.
// It would otherwise wait for two flushes of the SSD at each set.
const streamSets = 16

// openSets lists a volume's open sets.
//
// Overwriting a clean block, on either device, makes the two differ before any record says so. After
// a power cut the cache would serve one version and, once that was evicted, the other. So a set is
// first put on record as open, at the price of one commit, and stays open while it is being written.
type openSets struct {
	openMu sync.Mutex // nests inside a stripe
	opened map[setmap.Set]struct{}
}

// markOpen needs the stripe.
func (v *Volume) markOpen(set setmap.Set, slot setmap.Slot) {
	if v.c.slots[slot].set(open|recentlyOpen)&open != 0 {
		return
	}
	v.openMu.Lock()
	defer v.openMu.Unlock()
	if v.opened == nil {
		v.opened = map[setmap.Set]struct{}{}
	}
	v.opened[set] = struct{}{}
}

// openSet puts a set on record as open, or sees its eviction through. Callers look again afterwards.
func (v *Volume) openSet(key setmap.Key) error {
	sets := 1
	if key.Set > 0 && v.isOpen(key.Set-1) {
		sets = streamSets
	}
	for set := key.Set; sets > 0 && v.setOffset(set) < v.size; set, sets = set+1, sets-1 {
		v.beginOpening(set)
	}
	return v.c.commit()
}

func (v *Volume) beginOpening(set setmap.Set) {
	c, key := v.c, setmap.Key{Volume: v.id, Set: set}
	s := c.lock(key)
	defer s.mu.Unlock()
	if slot, mapped := c.sets.Lookup(key); mapped && !c.slots[slot].has(leaving|openOnRecord) {
		v.markOpen(set, slot)
		c.markChanged(slot)
	}
}

func (v *Volume) isOpen(set setmap.Set) bool {
	v.openMu.Lock()
	defer v.openMu.Unlock()
	_, open := v.opened[set]
	return open
}

func (v *Volume) hasOpenSets() bool {
	v.openMu.Lock()
	defer v.openMu.Unlock()
	return len(v.opened) > 0
}

// eachOpenSet calls visit with the set locked, and takes it off the list if visit closed it.
func (v *Volume) eachOpenSet(visit func(s *stripe, key setmap.Key, slot setmap.Slot)) {
	v.openMu.Lock()
	sets := slices.Collect(maps.Keys(v.opened))
	v.openMu.Unlock()
	for _, set := range sets {
		key := setmap.Key{Volume: v.id, Set: set}
		s := v.c.lock(key)
		slot, mapped := v.c.sets.Lookup(key)
		if mapped && v.c.slots[slot].has(open) {
			visit(s, key, slot)
		}
		if !mapped || !v.c.slots[slot].has(open) {
			v.openMu.Lock()
			delete(v.opened, set)
			v.openMu.Unlock()
		}
		s.mu.Unlock()
	}
}

// ageOpenSets starts a quiet period. It returns what the disk must flush before the sets that stay quiet may close.
func (v *Volume) ageOpenSets() (ahead uint64) {
	v.eachOpenSet(func(_ *stripe, _ setmap.Key, slot setmap.Slot) { v.c.slots[slot].drop(recentlyOpen) })
	return v.ahead.written.Load()
}

// closeQuietSets closes the sets that nothing has written since ageOpenSets returned ahead.
func (v *Volume) closeQuietSets(ahead uint64) {
	if v.ahead.flushed.Load() < ahead {
		return
	}
	c := v.c
	v.eachOpenSet(func(s *stripe, key setmap.Key, slot setmap.Slot) {
		if !c.slots[slot].has(recentlyOpen) && s.find(key, (*activity).isWrite) == nil {
			c.slots[slot].drop(open | opening | openOnRecord)
			c.markChanged(slot)
		}
	})
}

// forgetOpenSets drops the clean blocks that may be ahead of a disk that lost its volatile cache.
func (v *Volume) forgetOpenSets() {
	v.eachOpenSet(func(_ *stripe, _ setmap.Key, slot setmap.Slot) { v.c.forgetClean(slot, v.c.wholeSet()) })
}
