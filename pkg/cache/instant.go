package cache

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/policy"
)

var (
	errOutpaced = errors.New("writes are arriving faster than the disk takes them")
	errApart    = errors.New("a disk of the group is not at hand")
)

// crew is the disks of a group that take part in one write-back. Its maker holds the group's round.
type crew struct {
	*group
	disks map[*Volume]*diskUse
	// wake is the reason to wake a member for. If it is empty, none is woken unless the group is mixed.
	wake string
	// resting says that the write-back is for a standby, which other members may be waiting to begin.
	resting  bool
	releases []func()
}

func (v *Volume) newCrew(ctx context.Context, wake string) (*crew, error) {
	g := v.group()
	if err := g.round.takeUnless(ctx); err != nil {
		return nil, err
	}
	return &crew{group: g, disks: map[*Volume]*diskUse{}, wake: wake}, nil
}

func (w *crew) dismiss() {
	for _, release := range w.releases {
		release()
	}
	w.round.give()
}

func (v *Volume) isOnline() bool { return v.connection.Load() != nil }

// unfinished reports a write-back that has begun and can be ended. A disk that is away may stay away for good.
func (g *group) unfinished() bool {
	return g.any(func(m *Volume) bool { return m.isMixed() && m.isOnline() })
}

// lacks reports a member that has dirty data, and is neither at hand nor given up on.
func (w *crew) lacks(m *Volume) bool {
	return w.disks[m] == nil && m.isDirty() && (m.isOnline() || w.wake == "" && !w.unfinished())
}

// gather gets the disk of each member that has dirty data, or fails with errApart.
func (w *crew) gather() error {
	var waking sync.WaitGroup
	defer waking.Wait()
	for _, m := range w.members {
		conn := m.connection.Load()
		switch {
		case !w.lacks(m):
			continue
		case conn == nil:
			return errApart
		case w.wake == "" && conn.power.Borrow():
			w.releases = append(w.releases, func() { conn.power.Release(false) })
		case w.wake == "" && w.resting && !m.Resting():
			// It is about to stop, and can't before it has had the round.
		case w.wake != "" || w.unfinished() && m.Resting():
			reason := w.wake
			if reason == "" {
				reason = reasonGroup
			}
			waking.Go(func() { conn.power.Need(reason, 0, 0) })
			w.releases = append(w.releases, func() { conn.power.Release(true) })
		default:
			return errApart
		}
		w.disks[m] = &diskUse{m, conn}
	}
	return nil
}

// each does a job on all of the crew's disks at once.
func (w *crew) each(job func(*diskUse) error) error {
	failures := make([]error, len(w.members))
	var jobs sync.WaitGroup
	for i, m := range w.members {
		if disk := w.disks[m]; disk != nil {
			jobs.Go(func() { failures[i] = job(disk) })
		}
	}
	jobs.Wait()
	return errors.Join(failures...)
}

// dirtyBytes leaves out the disks that are away.
func (g *group) dirtyBytes() (bytes int64) {
	for _, m := range g.members {
		if m.isOnline() {
			bytes += m.usage().DirtyBlocks * blockSize
		}
	}
	return bytes
}

// writeBackWhole goes over the disks with pass until what is left can be taken at one instant.
func (w *crew) writeBackWhole(ctx context.Context, pass func(*diskUse) error) error {
	for passes := 0; passes < policy.MostPasses; passes++ {
		if err := w.gather(); err != nil {
			return err
		}
		switch err := w.writeBackInstant(ctx, policy.AtOnce(passes, w.resting)); {
		case errors.Is(err, errApart): // a member has turned dirty since
		case !errors.Is(err, errOutpaced):
			return err
		default:
			if err := w.each(pass); err != nil {
				return err
			}
		}
	}
	return errOutpaced
}

// LimitInstants bounds the memory that the end of a write-back asks for while it holds writes, which may be
// the very writes that would free memory. Writers then outpace the disk sooner. Zero lifts the bound.
func (c *Cache) LimitInstants(bytes int64) { c.atOnce.Store(bytes) }

// writeBackInstant makes the disks a copy of their volumes as they are now, if at most limit bytes are dirty.
// Writes are held only while those are read from the SSD, never while a disk works.
func (w *crew) writeBackInstant(ctx context.Context, limit int64) error {
	for _, m := range w.members {
		if err := m.writeBackLock.takeUnless(ctx); err != nil {
			return err
		}
		defer m.writeBackLock.give()
	}
	if most := w.members[0].c.atOnce.Load(); most > 0 {
		limit = min(limit, most)
	}
	if w.dirtyBytes() > limit {
		return errOutpaced
	}
	for _, m := range w.members {
		m.gate.Lock()
	}
	instant, bypasses, apart := time.Now(), w.bypasses(), w.any(w.lacks)
	reached := slices.DeleteFunc(slices.Clone(w.members), func(m *Volume) bool { return w.disks[m] == nil && m.isDirty() })
	batches := map[*diskUse]*batch{}
	for m, disk := range w.disks {
		if !apart {
			batches[disk], _, _ = m.collect(0, func(*batch) bool { return false })
			batches[disk].preload()
			m.takeTrims()
		}
	}
	for _, m := range w.members {
		m.gate.Unlock()
	}
	if apart {
		return errApart
	}
	if err := w.each(func(disk *diskUse) error { return batches[disk].copy(ctx, disk, true) }); err != nil {
		return err
	}
	for m := range w.disks {
		m.advanceDirtyAge(instant)
	}
	w.declareWhole(reached, func() bool { return w.bypasses() == bypasses })
	return w.each(func(disk *diskUse) error { return disk.v.applyTrims(ctx, disk) })
}

// WriteBackSoon has the disks of the volume's group woken and made whole, in the background.
// The reason goes to Power.Need.
func (v *Volume) WriteBackSoon(reason string) {
	v.whole.asked.Store(&reason)
	v.work.Raise()
}

// writeBackNow wakes the group's disks. If writers outrun them, the write-back goes on while they are up.
func (v *Volume) writeBackNow(ctx context.Context, reason string) error {
	w, err := v.newCrew(ctx, reason)
	if err != nil {
		return err
	}
	defer w.dismiss()
	defer v.c.callAttention()
	err = w.writeBackWhole(ctx, func(disk *diskUse) error { return disk.v.writeBackPass(ctx, disk, nil) })
	if errors.Is(err, errOutpaced) {
		return nil
	}
	return err
}

// writeBackWhileUp takes one step towards whole disks, if all that are needed are up.
func (v *Volume) writeBackWhileUp(ctx context.Context) error {
	if time.Now().Before(v.whole.chase.pausedUntil) && v.group().dirtyBytes() > policy.AtOnce(policy.MostPasses, false) {
		return nil
	}
	w, err := v.newCrew(ctx, "")
	if err != nil {
		return err
	}
	if err = w.gather(); err == nil {
		err = w.writeBackInstant(ctx, policy.AtOnce(v.whole.chase.passes, false))
	}
	w.dismiss()
	switch {
	case errors.Is(err, errApart):
		return nil
	case !errors.Is(err, errOutpaced):
		v.whole.chase, v.cursor = chase{}, 0
		return err
	}
	disk := v.borrowDisk()
	if disk == nil {
		return nil
	}
	defer disk.release()
	if err = v.writeBackNext(ctx, disk, false); v.cursor == 0 {
		if v.whole.chase.passes++; v.whole.chase.passes%policy.MostPasses == 0 {
			v.whole.chase.pausedUntil = time.Now().Add(policy.ChasePause)
		}
	}
	return err
}

// chase follows a background write-back that has yet to reach an instant.
type chase struct {
	passes      int
	pausedUntil time.Time
}
