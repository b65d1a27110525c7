package writeback

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

// wholeness is a writer's part in saying whether its disk holds the volume as it was at one instant.
type wholeness struct {
	group    atomic.Pointer[group]
	told     atomic.Pointer[journal.Standing] // the last that the record and the listener have heard of
	bypasses atomic.Uint64                    // writes that overtook dirty data on their way to the disk
	asked    atomic.Pointer[string]           // the reason for a write-back that is wanted at once
}

func (w *Writer) isMixed() bool { return w.record.Standing().Whole == journal.IsMixed }

// stand needs mu.
func (w *Writer) stand(whole journal.Whole) {
	if now := (journal.Standing{Whole: whole, Group: w.group().key}); now != *w.record.Standing() {
		w.record.SetStanding(now)
	}
}

// OnStanding sets who hears that disks have become whole or mixed. No disk is mixed before that call has returned.
func (all *Writers) OnStanding(listener func(mixed bool)) { all.listener.Store(&listener) }

func (all *Writers) tell(mixed bool) {
	if listener := all.listener.Load(); listener != nil {
		(*listener)(mixed)
	}
}

// Standing is what a volume's disk would be without the cache.
type Standing struct {
	Whole journal.Whole
	// AsOf is the instant at which whole disks hold their volumes. It is zero if they lack nothing.
	AsOf time.Time
	// Group names the volumes that are written back together with this one, if there are any.
	Group []string
}

// Standing touches no device.
func (w *Writer) Standing() Standing {
	g, s := w.group(), Standing{Whole: journal.IsWhole}
	if g.any((*Writer).isMixed) {
		s.Whole = journal.IsMixed
	} else if g.isDirty() && g.any(func(m *Writer) bool { return m.record.Standing().Whole == journal.WholeUnknown }) {
		s.Whole = journal.WholeUnknown
	}
	for _, m := range g.members {
		if since := m.record.DirtySince(); s.Whole == journal.IsWhole && !since.IsZero() && (s.AsOf.IsZero() || since.Before(s.AsOf)) {
			s.AsOf = since
		}
		if m != w {
			s.Group = append(s.Group, m.record.Entry().Name)
		}
	}
	return s
}

// beginMixing comes before any change that leaves the disks between two instants.
func (w *Writer) beginMixing() {
	all := w.all
	all.mu.Lock()
	g := w.group()
	for _, m := range g.members {
		m.stand(journal.IsMixed)
	}
	all.mu.Unlock()
	// Each change of a standing replaces it, so one that came and went meanwhile is told again.
	untold := func(m *Writer) bool { return m.whole.told.Load() != m.record.Standing() || !m.isMixed() }
	if !g.any(untold) {
		return
	}
	all.telling.Lock()
	defer all.telling.Unlock()
	if !g.any(untold) {
		return
	}
	var telling []*journal.Standing
	for _, m := range g.members {
		telling = append(telling, m.record.Standing())
	}
	_ = w.record.Save() // after a failed commit everything is written back
	all.tell(true)
	for i, m := range g.members {
		m.whole.told.Store(telling[i])
	}
}

// beforeBypass comes before a write that goes straight to the disk.
func (w *Writer) beforeBypass() {
	if w.group().isDirty() {
		w.whole.bypasses.Add(1)
		w.beginMixing()
	}
}

func (g *group) bypasses() (count uint64) {
	for _, m := range g.members {
		count += m.whole.bypasses.Load()
	}
	return count
}

// declareWhole marks members as whole, if this still is their group and holds says so.
func (g *group) declareWhole(members []*Writer, holds func() bool) {
	all := g.members[0].all
	all.mu.Lock()
	changed := slices.ContainsFunc(members, func(m *Writer) bool { return m.record.Standing().Whole != journal.IsWhole }) &&
		!g.any(func(m *Writer) bool { return m.group() != g }) && holds()
	if changed {
		for _, m := range members {
			m.stand(journal.IsWhole)
		}
	}
	all.mu.Unlock()
	if changed {
		all.tell(false)
	}
}

// WholeIfClean notes that disks which lack nothing are whole.
func (w *Writer) WholeIfClean() {
	if !w.isDirty() {
		w.failure.Store(nil)
	}
	g := w.group()
	g.declareWhole(g.members, func() bool { return !g.isDirty() })
}

// DoubtWhole follows the acceptance of a disk that is not as the cache left it.
func (w *Writer) DoubtWhole() {
	w.all.mu.Lock()
	defer w.all.mu.Unlock()
	if !w.isMixed() {
		w.stand(journal.WholeUnknown)
	}
}
