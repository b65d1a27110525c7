package writeback

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

var (
	errOutpaced = errors.New("writes are arriving faster than the disk takes them")
	errApart    = errors.New("a disk of the group is not at hand")
)

// round is one attempt to bring the disks of a group to one instant. It holds the group's lock.
type round struct {
	*group
	disks map[*Writer]*backing.Use
	// wake is the reason to wake a member for. If it is empty, none is woken unless the group is mixed.
	wake string
	// forStandby says that other members may be waiting to begin their own standby.
	forStandby bool
	releases   []func()
}

func (w *Writer) beginRound(ctx context.Context, wake string) (*round, error) {
	g := w.group()
	if err := g.lock.LockUnless(ctx); err != nil {
		return nil, err
	}
	return &round{group: g, disks: map[*Writer]*backing.Use{}, wake: wake}, nil
}

func (r *round) end() {
	for _, release := range r.releases {
		release()
	}
	r.lock.Unlock()
}

// unfinished reports a write-back that has begun and can be ended. A disk that is away may stay away for good.
func (g *group) unfinished() bool {
	return g.any(func(m *Writer) bool { return m.isMixed() && m.disk.Online() })
}

// lacks reports a member that has dirty data, and is neither at hand nor given up on.
func (r *round) lacks(m *Writer) bool {
	return r.disks[m] == nil && m.isDirty() && (m.disk.Online() || r.wake == "" && !r.unfinished())
}

// gather gets the disk of each member that has dirty data, or fails with errApart.
func (r *round) gather() error {
	var waking sync.WaitGroup
	defer waking.Wait()
	for _, m := range r.members {
		disk := m.disk.Connection()
		switch {
		case !r.lacks(m):
			continue
		case disk == nil:
			return errApart
		case r.wake == "" && disk.Power.Borrow():
			r.releases = append(r.releases, func() { disk.Power.Release(false) })
		case r.wake == "" && r.forStandby && !m.disk.Resting():
			// It is about to stop, and can't before it has had the group's lock.
		case r.wake != "" || r.unfinished() && m.disk.Resting():
			waking.Go(func() { disk.Power.Need(cmp.Or(r.wake, backing.ForGroup), 0, 0) })
			r.releases = append(r.releases, func() { disk.Power.Release(true) })
		default:
			return errApart
		}
		r.disks[m] = disk
	}
	return nil
}

// each does a job on all of the round's disks at once.
func (r *round) each(job func(*Writer, *backing.Use) error) error {
	failures := make([]error, len(r.members))
	var jobs sync.WaitGroup
	for i, m := range r.members {
		if disk := r.disks[m]; disk != nil {
			jobs.Go(func() { failures[i] = job(m, disk) })
		}
	}
	jobs.Wait()
	return errors.Join(failures...)
}

// dirtyBytes leaves out the disks that are away.
func (g *group) dirtyBytes() (bytes int64) {
	for _, m := range g.members {
		if m.disk.Online() {
			bytes += m.sets.Usage().DirtyBlocks * slots.BlockSize
		}
	}
	return bytes
}

// reachInstant goes over the disks with pass until what is left can be taken at one instant.
func (r *round) reachInstant(ctx context.Context, pass func(*Writer, *backing.Use) error) error {
	for passes := range policy.MostPasses {
		if err := r.gather(); err != nil {
			return err
		}
		switch err := r.writeInstant(ctx, policy.AtOnce(passes, r.forStandby)); {
		case errors.Is(err, errApart): // a member has turned dirty since
		case !errors.Is(err, errOutpaced):
			return err
		default:
			if err := r.each(pass); err != nil {
				return err
			}
		}
	}
	return errOutpaced
}

// writeInstant makes the disks a copy of their volumes as they are now, if at most limit bytes are dirty.
// Writes are held only while those are read from the SSD, never while a disk works.
func (r *round) writeInstant(ctx context.Context, limit int64) error {
	for _, m := range r.members {
		if err := m.awaitLock(ctx); err != nil {
			return err
		}
		defer m.lock.Unlock()
	}
	if r.dirtyBytes() > min(limit, cmp.Or(r.members[0].all.MostAtOnce.Load(), limit)) {
		return errOutpaced
	}
	for _, m := range r.members {
		m.Gate.Lock()
	}
	instant, bypasses, apart := time.Now(), r.bypasses(), r.any(r.lacks)
	reached := slices.DeleteFunc(slices.Clone(r.members), func(m *Writer) bool { return r.disks[m] == nil && m.isDirty() })
	batches := map[*Writer]*batch{}
	for m := range r.disks {
		if !apart {
			batches[m], _, _ = m.collect(0, func(*batch) bool { return false })
			batches[m].preload()
			m.record.Trims.MakeDue()
		}
	}
	for _, m := range r.members {
		m.Gate.Unlock()
	}
	if apart {
		return errApart
	}
	if err := r.each(func(m *Writer, disk *backing.Use) error { return batches[m].copy(ctx, disk, true) }); err != nil {
		return err
	}
	for m := range r.disks {
		m.record.WrittenBackUpTo(instant)
		m.failure.Store(nil)
	}
	r.declareWhole(reached, func() bool { return r.bypasses() == bypasses })
	return r.each(func(m *Writer, disk *backing.Use) error { return m.sendDueTrims(ctx, disk) })
}

// Soon has the next Step wake the group's disks and make them whole. The reason goes to Power.Need.
func (w *Writer) Soon(reason string) {
	w.whole.asked.Store(&reason)
	w.Work.Raise()
}

// makeWhole wakes the group's disks. If writers outrun them, the write-back goes on while they are up.
func (w *Writer) makeWhole(ctx context.Context, reason string) error {
	r, err := w.beginRound(ctx, reason)
	if err != nil {
		return err
	}
	defer r.end()
	defer w.all.table.Bell.Ring()
	err = r.reachInstant(ctx, func(m *Writer, disk *backing.Use) error { return m.pass(ctx, disk, nil) })
	if errors.Is(err, errOutpaced) {
		return nil
	}
	return err
}

// stepWhileUp takes one step towards whole disks, if all that are needed are up.
func (w *Writer) stepWhileUp(ctx context.Context) error {
	s := &w.sweep
	if time.Now().Before(s.pausedUntil) && w.group().dirtyBytes() > policy.AtOnce(policy.MostPasses, false) {
		return nil
	}
	r, err := w.beginRound(ctx, "")
	if err != nil {
		return err
	}
	if err = r.gather(); err == nil {
		err = r.writeInstant(ctx, policy.AtOnce(s.passes, false))
	}
	r.end()
	switch {
	case errors.Is(err, errApart):
		return nil
	case !errors.Is(err, errOutpaced):
		s.next, s.passes, s.pausedUntil = 0, 0, time.Time{}
		return err
	}
	return w.disk.IfUp(func(disk *backing.Use) error {
		err := w.sweepOn(ctx, disk, false)
		if s.next == 0 {
			if s.passes++; s.passes%policy.MostPasses == 0 {
				s.pausedUntil = time.Now().Add(policy.ChasePause)
			}
		}
		return err
	})
}
