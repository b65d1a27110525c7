package cache

import (
	"context"
	"errors"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

type (
	// Heir marks a cache that Outline.FormatHeir has made.
	Heir = journal.Heir
	// ReplacedError is the ErrNoCache of a device that MarkReplaced has been given.
	ReplacedError = journal.ReplacedError
)

// MarkReplaced keeps a closed cache from ever being opened again. by says where its heir is.
func MarkReplaced(ssd Device, by string) error { return journal.MarkReplaced(ssd, by) }

// Inheritance is the data of a closed cache, on its way to that cache's heir.
//
// Each write and discard withdraws its blocks from the old cache before it begins, and a copy looks there only once
// its fill has begun. So either the copy sees the withdrawal, or the write strikes its blocks from the fill.
type Inheritance struct{ old, heir *Cache }

// Inherit has misses answered from old until End. old was drained and closed, and its device is still open. The
// cache was made from its outline, and has had neither a disk nor a request. No disk is woken for any of this.
func (c *Cache) Inherit(old *Cache) Inheritance {
	for _, before := range old.Volumes() {
		v := c.volume(before.sets.ID)
		if v == nil {
			continue
		}
		// A failing device has not kept up with the disk.
		if v.disk.SetResting(before.Resting()); !old.table.SSD.Degraded() && !before.sets.IsDirty() {
			v.fetcher.inherited.Store(newBequest(before.sets))
		}
	}
	return Inheritance{old, c}
}

func (c *Cache) volume(id setmap.VolumeID) *Volume {
	volumes := c.Volumes()
	if i := slices.IndexFunc(volumes, func(v *Volume) bool { return v.sets.ID == id }); i >= 0 {
		return volumes[i]
	}
	return nil
}

// Copy brings over as many of the hottest sets as there is room for, and returns their bytes.
// What can't be read is left to the disk. progress may be nil.
func (in Inheritance) Copy(ctx context.Context, progress func(done, total int64)) (copied int64, err error) {
	from, to := in.old.table.Map, in.heir.table.Map
	order := in.old.table.HottestFirst(to.Slots())
	order = order[:min(len(order), to.Slots()-to.Reserve())]
	for i, slot := range order {
		if err := ctx.Err(); err != nil {
			return copied, err
		}
		key, _ := from.Owner(slot)
		// Nothing is evicted for it, as all that is there is hotter.
		_, mapped := to.Lookup(key)
		if v := in.heir.volume(key.Volume); v != nil && (mapped || to.Free() > to.Reserve() || from.Class(slot) == setmap.Pinned) {
			for _, p := range v.sets.Pieces(int64(key.Set)*to.SetSize(), to.SetSize()) {
				copied += v.fetcher.inherit(p, inheritedClass(from.Class(slot)))
			}
		}
		if progress != nil {
			progress(int64(i+1)*to.SetSize(), int64(len(order))*to.SetSize())
		}
	}
	// The hottest came first, and would be the first to go.
	to.ApplyTouches()
	for _, slot := range slices.Backward(order) {
		key, _ := from.Owner(slot)
		if own, mapped := to.Lookup(key); mapped {
			to.Touch(own)
			to.ApplyTouches()
		}
	}
	in.heir.keeper.Checkpoint.OrderMoved.Store(true)
	return copied, in.heir.keeper.Commit()
}

// inheritedClass leaves it to the heir's own pins to say what is pinned.
func inheritedClass(class setmap.Class) setmap.Class {
	if class == setmap.Pinned {
		return setmap.Normal
	}
	return class
}

// End returns once the old cache's device is no longer read.
func (in Inheritance) End() {
	for _, v := range in.heir.Volumes() {
		v.fetcher.disinherit()
	}
}

// bequest is a volume in the old cache.
type bequest struct {
	*slots.Volume
	// copying is shared out among the sets. A read waits here for another's copy, as waiting for its fill would wake the disk.
	copying [32]await.Lock
}

func newBequest(sets *slots.Volume) *bequest {
	b := &bequest{Volume: sets}
	for i := range b.copying {
		b.copying[i] = await.NewLock()
	}
	return b
}

// disinherit returns once no copy is under way.
func (f *fetcher) disinherit() {
	if old := f.inherited.Swap(nil); old != nil {
		for _, lock := range old.copying {
			lock.Lock()
			defer lock.Unlock()
		}
	}
}

// withdraw comes before a range of the volume changes. It neither blocks nor allocates.
func (f *fetcher) withdraw(offset, length int64) {
	old := f.inherited.Load()
	if old == nil {
		return
	}
	for end := min(offset+length, old.Size()); offset < end; {
		p := old.PieceAt(offset, min(end-offset, old.SetSize-offset%old.SetSize))
		old.Withdraw(p)
		offset += p.Length()
	}
}

// inherit copies what the old cache, if there is one, has of a piece.
func (f *fetcher) inherit(p slots.Piece, class setmap.Class) (copied int64) {
	old, v := f.inherited.Load(), f.v
	if old == nil {
		return 0
	}
	lock := old.copying[int(p.Key.Set)%len(old.copying)]
	lock.Lock()
	defer lock.Unlock()
	if f.inherited.Load() == nil || !modes[v.modeNow()].fills || v.sets.DiskOffset(p) >= old.Size() {
		return 0
	}
	for _, run := range old.Left(p) {
		bytes, err := f.inheritRun(old, p.Part(run), class)
		if copied += bytes; err == nil {
			continue
		}
		// One block that is garbled, or has just been written, must not cost its neighbours.
		for block := range run.ByBlock() {
			if bytes, err = f.inheritRun(old, p.Part(block), class); err != nil && !errors.Is(err, slots.ErrGarbled) && !errors.Is(err, slots.ErrDropped) {
				break
			}
			copied += bytes
		}
	}
	return copied
}

func (f *fetcher) inheritRun(old *bequest, p slots.Piece, class setmap.Class) (copied int64, err error) {
	fill := f.v.sets.BeginFill(p, class)
	if fill == nil {
		return 0, nil
	}
	defer fill.End()
	err = fill.Fetch(nil, func(buf []byte, offset int64) error {
		if !old.InRange(offset, int64(len(buf))) { // the volume has grown
			return ErrBadRequest
		}
		copied = int64(len(buf))
		return old.ReadLeft(old.PieceAt(offset, copied), buf)
	})
	if err != nil || !f.land(fill) {
		return 0, err
	}
	return copied, nil
}
