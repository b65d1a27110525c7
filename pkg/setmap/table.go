package setmap

import (
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/hugepage"
)

const setsPerPage = 1024

// entry is a slot's number plus one, so that zero means unmapped, and the flag allValid.
type entry uint32

// allValid spares a hit the bitmap, which in a large cache is a second wait for memory.
const allValid entry = 1 << 31

func (e entry) slot() Slot { return Slot(e&^allValid - 1) }

// page holds entries.
type page [setsPerPage]atomic.Uint32

// table maps one volume's sets to their slots.
type table struct {
	pages     []atomic.Pointer[page]
	dirtySets []atomic.Uint64 // a bit for each set, which gives write-back its disk order

	sets, dirty, validBlocks, dirtyBlocks atomic.Int64

	growMu sync.Mutex
	used   int // pages
	spare  []page
}

func (t *table) load(set Set) entry {
	if int(set/setsPerPage) >= len(t.pages) {
		return 0
	}
	p := t.pages[set/setsPerPage].Load()
	if p == nil {
		return 0
	}
	return entry(p[set%setsPerPage].Load())
}

func (t *table) store(set Set, e entry) { t.pageOf(set)[set%setsPerPage].Store(uint32(e)) }

// pageOf returns the page of a set, which it allocates on first use. Pages come in lots of doubling
// size, so that a large table can lie in huge pages.
func (t *table) pageOf(set Set) *page {
	place := &t.pages[set/setsPerPage]
	if p := place.Load(); p != nil {
		return p
	}
	t.growMu.Lock()
	defer t.growMu.Unlock()
	if place.Load() == nil {
		if len(t.spare) == 0 {
			t.spare = hugepage.Make[page](min(t.used+1, len(t.pages)-t.used))
		}
		place.Store(&t.spare[0])
		t.spare, t.used = t.spare[1:], t.used+1
	}
	return place.Load()
}
