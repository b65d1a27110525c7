package policy

import "github.com/ssdcached/ssdcached/pkg/setmap"

const (
	// Requests are remembered in 32 granules to a set: 32 KiB each at the default set size.
	granuleBits = 5
	// visitSets is how many other sets come into use before a small request counts as a new visit to its set.
	// Until then it may be for the next small file of a folder, which shares a granule with the last.
	visitSets = 16

	// Sets that are not cached are remembered in buckets of a few, so that two busy ones can't keep pushing each other out.
	missedWays = 4
	// fewestMissed serves tiny caches, and mostMissed holds the table to 5 MiB.
	fewestMissed, mostMissed = 1 << 10, 1 << 18
)

// history remembers how sets have been used: those in the cache, and the latest that missed and were not kept.
type history struct {
	// Nobody tells the planner of an eviction, so each record names its set, and a record of another set counts as empty.
	cached []record // by slot
	missed [][missedWays]record

	clock    uint32 // counts the sets that come into use. It may wrap
	horizon  uint32 // what comes back later than this would not have stayed cached beside a working set
	setShift int
}

// record takes 20 bytes.
type record struct {
	set           setmap.Set
	read, written uint32 // a bit for each granule
	usedAt        uint32 // by history.clock
	volume        setmap.VolumeID
	lastBlock     uint8 // where the last request began
	flags         recordFlags
}

type recordFlags uint8

const (
	inUse recordFlags = 1 << iota
	hasMetadata
	hasReturned
	newlyMapped // the record is of the time before
)

func (r *record) isOf(key setmap.Key) bool {
	return r.set == key.Set && r.volume == key.Volume && r.flags&inUse != 0
}

// priorUse says how a request relates to the earlier ones in its set.
type priorUse struct {
	first  bool // no request has touched the set since it was mapped
	fresh  bool // none has, mapped or not, within the horizon
	reread bool // it reads a granule that has been read before
	// returns is the stricter test, which a backup does not pass: it reads or writes the same data again, within the horizon.
	returns bool
}

func newHistory(slots, setShift int) history {
	return history{
		cached:  make([]record, slots),
		missed:  make([][missedWays]record, min(max(slots, fewestMissed), mostMissed)/missedWays),
		horizon: uint32(slots - slots/4), setShift: setShift,
	}
}

// ofSlot returns the record of a cached set. A new one takes over what is known of the set's misses.
func (h *history) ofSlot(slot setmap.Slot, key setmap.Key) *record {
	r := &h.cached[slot]
	if !r.isOf(key) {
		*r = record{}
		if missed := h.ofMissed(key); missed.isOf(key) {
			*r, *missed = *missed, record{}
			r.flags |= newlyMapped
		}
	}
	return r
}

// ofMissed returns the record of a set that is not cached, or else the one to replace.
func (h *history) ofMissed(key setmap.Key) *record {
	const goldenRatio = 0x9e3779b97f4a7c15
	hash := (uint64(key.Volume)<<32 | uint64(key.Set)) * goldenRatio >> 32
	bucket := &h.missed[hash*uint64(len(h.missed))>>32]
	oldest := &bucket[0]
	for i := range bucket {
		switch r := &bucket[i]; {
		case r.isOf(key):
			return r
		case r.flags == 0, oldest.flags != 0 && h.clock-r.usedAt > h.clock-oldest.usedAt:
			oldest = r
		}
	}
	return oldest
}

// touch is the part of a request that lies in one set. Like priorUse it has at most four
// fields, which lets the compiler keep it in registers.
type touch struct {
	key setmap.Key
	granules
	block uint8
	write bool
}

// granules has a bit for each that a request reaches into, and for each that it covers.
type granules struct{ reached, whole uint32 }

// touchOf leaves out the granule that a request shares with the one that it continues, so as not to look like a second use.
func (h *history) touchOf(key setmap.Key, a Access, continues bool) touch {
	base, shift := int64(key.Set)<<h.setShift, h.setShift-granuleBits
	start, end, roundUp := max(a.Offset-base, 0), min(a.end()-base, 1<<h.setShift), int64(1)<<shift-1
	below := func(offset int64) uint32 { return uint32(uint64(1)<<(offset>>shift) - 1) }
	t := touch{key: key, block: uint8(start / setmap.BlockSize), write: a.Write}
	t.reached, t.whole = below(end+roundUp)&^below(start), below(end)&^below(start+roundUp)
	if continues {
		t.reached &^= below(start + roundUp)
	}
	return t
}

// judge compares a touch with a record, and changes nothing.
func (h *history) judge(r *record, t touch) (seen priorUse) {
	if !r.isOf(t.key) {
		return priorUse{first: true, fresh: true}
	}
	before, age := r.read, h.clock-r.usedAt
	if t.write {
		before = r.written
	}
	again := before&t.whole != 0
	if seen.returns = again; t.whole == 0 {
		// Granules can't tell a small request from its neighbours. Small writes that keep coming back to a set are a database's.
		again = before&t.reached != 0
		seen.returns = again && t.block == r.lastBlock || (again || t.write) && age >= visitSets
	}
	seen.fresh, seen.reread = age > h.horizon, again && !t.write
	seen.returns = seen.returns && !seen.fresh
	seen.first = r.flags&newlyMapped != 0
	return seen
}

// note judges a touch, and adds it to the record.
func (h *history) note(r *record, t touch) priorUse {
	seen := h.judge(r, t)
	switch {
	case !r.isOf(t.key):
		*r = record{set: t.key.Set, volume: t.key.Volume, flags: inUse}
		h.clock++
	case seen.fresh:
		r.read, r.written, r.flags = 0, 0, r.flags&^hasReturned
		h.clock++
	}
	if r.usedAt, r.lastBlock = h.clock, t.block; t.write {
		r.written |= t.reached
	} else {
		r.read |= t.reached
	}
	r.flags &^= newlyMapped
	return seen
}

func (h *history) holdsMetadata(slot setmap.Slot, key setmap.Key) bool {
	r := &h.cached[slot]
	return r.isOf(key) && r.flags&hasMetadata != 0
}
