package setmap

import (
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/hugepage"
)

const setsPerPage = 1024

// page holds slot numbers plus one, so that zero means unmapped.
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

// pageOf returns the page of a set, which it allocates on first use. Pages come in lots of doubling
// size, so that a large table can lie in huge pages.
func (t *table) pageOf(set Set) *page {
	entry := &t.pages[set/setsPerPage]
	if p := entry.Load(); p != nil {
		return p
	}
	t.growMu.Lock()
	defer t.growMu.Unlock()
	if entry.Load() == nil {
		if len(t.spare) == 0 {
			t.spare = hugepage.Make[page](min(t.used+1, len(t.pages)-t.used))
		}
		entry.Store(&t.spare[0])
		t.spare, t.used = t.spare[1:], t.used+1
	}
	return entry.Load()
}
