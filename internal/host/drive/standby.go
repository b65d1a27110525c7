package drive

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// Standby stops all the drives or none.
func (g *Group) Standby(ctx context.Context) error { return g.StandbyWith(ctx, nil) }

// StandbyWith stops all the drives of this Group and the others, each once, or none. The others must be Groups.
func (g *Group) StandbyWith(ctx context.Context, others []spindown.Drive) error {
	groups := []*Group{g}
	for _, other := range others {
		groups = append(groups, other.(*Group))
	}
	var layouts []*layout
	for _, g := range groups {
		l := g.currentLayout()
		if why := l.cannotStop(); why != "" {
			return errors.New(why)
		}
		layouts = append(layouts, l)
	}
	if err := awaitQuiet(ctx, layouts); err != nil {
		return err
	}
	for i, g := range groups {
		if g.currentLayout() != layouts[i] {
			return errors.New("the array's members have just changed")
		}
	}
	return layoutSet(layouts).stop(ctx)
}

// layoutSet is the disks of one stop. Each has a member of its own for a drive that they share.
type layoutSet []*layout

// commanded picks one member for each drive: the first whose method was chosen by a person, or else the first.
func (s layoutSet) commanded() (picked []*member) {
	for _, l := range s {
		for _, m := range l.stoppable() {
			i := slices.IndexFunc(picked, func(other *member) bool { return other.node == m.node })
			if i < 0 {
				picked = append(picked, m)
			} else if picked[i].believed().setting == Auto && m.believed().setting != Auto {
				picked[i] = m
			}
		}
	}
	return picked
}

// leftStopped tells whether none of the disks has seen a use of the drive since it was stopped.
func (s layoutSet) leftStopped(drive *member) bool {
	return !slices.ContainsFunc(s, func(l *layout) bool {
		m := l.memberAt(drive.node)
		if m == nil {
			return false
		}
		b := m.believed()
		return !b.stopped || b.stoppedAt != l.meter.activityOf(m)
	})
}

func (s layoutSet) stop(ctx context.Context) error {
	var mu sync.Mutex
	var spinning, stopped []*member
	add := func(list *[]*member, m *member) {
		mu.Lock()
		defer mu.Unlock()
		*list = append(*list, m)
	}
	if err := cmp.Or(inParallel(s.commanded(), func(m *member) error {
		needed, err := m.needsStop(s.leftStopped(m))
		if needed {
			add(&spinning, m)
		}
		return err
	}), ctx.Err()); err != nil {
		return err
	}
	if err := inParallel(spinning, func(m *member) error {
		err := m.stop()
		if err == nil {
			add(&stopped, m)
		}
		return err
	}); err != nil {
		return errors.Join(err, inParallel(stopped, (*member).wake))
	}
	for _, drive := range stopped {
		s.noteStopped(drive)
	}
	return nil
}

// noteStopped tells each disk's member what the stop has shown.
func (s layoutSet) noteStopped(drive *member) {
	trusted := drive.believed().trusted
	for _, l := range s {
		if m := l.memberAt(drive.node); m != nil {
			l.noteStopped(m)
			if m != drive && drive.believed().mayAsk {
				m.learn(func(b *belief) { b.judged, b.trusted = true, trusted && b.mayAsk })
			}
		}
	}
}

func (l *layout) noteStopped(m *member) {
	activity := l.meter.activityOf(m)
	m.learn(func(b *belief) { b.stopped, b.stoppedAt = true, activity })
}
