package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

var errNoRoom = errors.New("the cache has no room to warm: it is too small, full of dirty or pinned data, or in pass-through mode")

// fetcher brings into the cache what the policy asks for.
type fetcher struct {
	v *Volume
	// landing is held shared while a fetch takes its slot, which Abandon must not miss.
	landing sync.RWMutex
	// checkPins says that pinned sets may be missing.
	checkPins atomic.Bool
	// inherited is the volume in the cache that this one replaces, while that has data to give.
	inherited atomic.Pointer[bequest]
}

// wishFor says what a miss should bring with it.
func (f *fetcher) wishFor(p slots.Piece, meta bool) *slots.Wish {
	wish, sets := new(slots.Wish), f.v.sets
	f.v.plan.Ask(func(plan *policy.Volume, now time.Time) {
		if fetch := plan.OnMiss(now, policy.Access{Offset: sets.DiskOffset(p), Length: p.Length(), Meta: meta}); fetch.Length > 0 {
			*wish = slots.Wish{Extent: sets.Around(p, fetch.Offset, fetch.Length), Class: fetch.Class}
		}
	})
	return wish
}

func (f *fetcher) land(fill *slots.Fill) (room bool) {
	bytes, room := fill.Land()
	if room {
		f.v.counters.filledBytes.Add(bytes)
		f.v.plan.Tell(func(plan *policy.Volume, now time.Time) { plan.Filled(now, bytes) })
	}
	return room
}

// fetch brings in a piece that no request waits for. If disk is nil, it wakes the disk for what is missing.
func (f *fetcher) fetch(disk *backing.Use, p slots.Piece, class setmap.Class) (err error) {
	v := f.v
	if !modes[v.modeNow()].fills {
		return errNoRoom
	}
	fill := v.sets.BeginFill(p, class)
	if fill == nil {
		return nil
	}
	defer fill.End()
	if read := func(disk *backing.Use) error { return fill.Fetch(nil, disk.ReadOnce) }; disk != nil {
		err = read(disk)
	} else {
		err = v.disk.Need(backing.ForWarm, v.sets.DiskOffset(p), p.Length(), read)
	}
	f.landing.RLock()
	defer f.landing.RUnlock()
	switch {
	case err != nil:
		return err
	case v.life.Err() != nil:
		return ErrOffline
	case !f.land(fill):
		return errNoRoom
	}
	return nil
}

// fetchOrAwait is fetch, and also waits for the fills of others, which fetch leaves out. The set ends in the shelter.
func (f *fetcher) fetchOrAwait(ctx context.Context, p slots.Piece, class setmap.Class, shelter *slots.Shelter) error {
	const mostTries, pause = 20, 10 * time.Millisecond // for a piece that is being written, or filled in parts
	for range mostTries {
		if err := f.fetch(nil, p, class); err != nil {
			return err
		}
		shelter.Take(p.Key) // before the look, as it may be the next victim
		r := f.v.sets.BeginRead(p, true, nil)
		if r.End(); len(r.Missing) == 0 {
			break
		}
		var again <-chan time.Time
		if r.Coming == nil {
			again = time.After(pause)
		}
		select {
		case <-r.Coming:
		case <-again:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// awaitLandings returns once no fetch of a volume whose life has ended can take a slot.
func (f *fetcher) awaitLandings() {
	f.landing.Lock()
	defer f.landing.Unlock()
}

func (f *fetcher) fetchRange(disk *backing.Use, r policy.Fetch) error {
	for _, p := range f.v.sets.Pieces(r.Offset, min(r.Length, f.v.sets.Size()-r.Offset)) {
		if err := f.fetch(disk, p, r.Class); err != nil {
			return err
		}
	}
	return nil
}

func (f *fetcher) isWanted() (wanted bool) {
	f.v.plan.Ask(func(plan *policy.Volume, now time.Time) { wanted = plan.WantsFetch(now) })
	return wanted
}

// fetchAhead sends one request at a time, so that demand waits behind at most one.
func (f *fetcher) fetchAhead(ctx context.Context, disk *backing.Use, goOn func() bool) {
	for more := true; more && ctx.Err() == nil && goOn(); {
		var next policy.Fetch
		f.v.plan.Ask(func(plan *policy.Volume, now time.Time) { next, more = plan.NextFetch(now) })
		more = more && f.fetchRange(disk, next) == nil
	}
}

// whileUp fetches what recovery forgot, what is pinned and what the policy wants, if the disk is up anyway. It gives way to write-back.
func (f *fetcher) whileUp() {
	v, forgotten := f.v, &f.v.sets.Forgotten
	if f.checkPins.Load() && v.sets.Pins() == 0 {
		f.checkPins.Store(false)
	}
	if !f.isWanted() && len(*forgotten) == 0 && !f.checkPins.Load() || !modes[v.modeNow()].fills {
		return
	}
	goOn := func() bool {
		if v.back.IsWaitedFor() || v.c.table.SSD.Degraded() {
			v.Nudge()
			return false
		}
		return true
	}
	_ = v.disk.IfUp(func(disk *backing.Use) error {
		for ; len(*forgotten) > 0 && goOn() && v.life.Err() == nil; *forgotten = (*forgotten)[1:] {
			p := (*forgotten)[0]
			_ = f.fetchRange(disk, policy.Fetch{Offset: v.sets.DiskOffset(p), Length: p.Length(), Class: setmap.Normal}) // a miss will do as well
		}
		f.fetchAhead(v.life, disk, goOn)
		if f.checkPins.Swap(false) && !f.fetchPins(disk, goOn) {
			f.checkPins.Store(true)
		}
		return nil
	})
}

// fetchPins reports whether it has tried them all. One that fails waits for the next check.
func (f *fetcher) fetchPins(disk *backing.Use, goOn func() bool) bool {
	sets := f.v.sets
	for set := range sets.PinnedSets() {
		if !goOn() || f.v.life.Err() != nil {
			return false
		}
		_ = f.fetchRange(disk, policy.Fetch{Offset: int64(set) * sets.SetSize, Length: sets.SetSize, Class: setmap.Normal})
	}
	return true
}
