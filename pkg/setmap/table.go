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

// page holds entries, and a bit for each dirty set, which gives write-back its disk order.
type page struct {
	entries [setsPerPage]atomic.Uint32
	dirty   [setsPerPage / 64]atomic.Uint64
}

// table maps one volume's sets to their slots.
type table struct {
	pages atomic.Pointer[[]atomic.Pointer[page]] // changed under growMu

	sets, dirty, validBlocks, dirtyBlocks atomic.Int64

	growMu sync.Mutex
	used   int // pages
	spare  []page
}

func newTable(sets int) *table {
	t := new(table)
	t.pages.Store(new([]atomic.Pointer[page]))
	t.grow(sets)
	return t
}

// grow lists the same pages anew, so whoever still has the old list sees the same entries.
func (t *table) grow(sets int) {
	t.growMu.Lock()
	defer t.growMu.Unlock()
	old := *t.pages.Load()
	pages := make([]atomic.Pointer[page], max(len(old), (sets+setsPerPage-1)/setsPerPage))
	for i := range old {
		pages[i].Store(old[i].Load())
	}
	t.pages.Store(&pages)
}

func (t *table) load(set Set) entry {
	pages := *t.pages.Load()
	if int(set/setsPerPage) >= len(pages) {
		return 0
	}
	p := pages[set/setsPerPage].Load()
	if p == nil {
		return 0
	}
	return entry(p.entries[set%setsPerPage].Load())
}

func (t *table) store(set Set, e entry) { t.pageOf(set).entries[set%setsPerPage].Store(uint32(e)) }

// dirtyWord returns the word that has a set's bit.
func (t *table) dirtyWord(set Set) *atomic.Uint64 { return &t.pageOf(set).dirty[set%setsPerPage/64] }

// pageOf returns the page of a set, which it allocates on first use. Pages come in lots of doubling
// size, so that a large table can lie in huge pages.
func (t *table) pageOf(set Set) *page {
	if p := (*t.pages.Load())[set/setsPerPage].Load(); p != nil {
		return p
	}
	t.growMu.Lock()
	defer t.growMu.Unlock()
	pages := *t.pages.Load()
	place := &pages[set/setsPerPage]
	if place.Load() == nil {
		if len(t.spare) == 0 {
			t.spare = hugepage.Make[page](min(t.used+1, len(pages)-t.used))
		}
		place.Store(&t.spare[0])
		t.spare, t.used = t.spare[1:], t.used+1
	}
	return place.Load()
}
