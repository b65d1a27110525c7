package writeback

import (
	"context"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
)

// The write-back before a standby pauses for writers that outpace the disk: the disk can't stop yet,
// and they need the SSD. The pauses are bounded, as sleep comes before speed.
const (
	paceInterval = 250 * time.Millisecond

	// longestBurst bounds each pause for writers of many bytes. A scattered batch says little about the next.
	longestBurst = 5 * time.Second

	// longestScatter bounds all of one standby's pauses for writers who reach more new places than
	// a hard disk can seek to, however few their bytes.
	longestScatter = 30 * time.Second
	seeksPerSecond = 200
)

// meter gives the rate of a counter.
type meter struct {
	read  func() int64
	since time.Time
	from  int64
}

func (m *meter) restart(now time.Time) { m.since, m.from = now, m.read() }

func (m *meter) perSecond(now time.Time) float64 {
	if !now.After(m.since) {
		return 0
	}
	return float64(m.read()-m.from) / now.Sub(m.since).Seconds()
}

// yielder paces the passes of one standby.
type yielder struct {
	// Rewrites count as arrived, as a filesystem that reuses its blocks undoes a pass without adding to the dirty data.
	arrived, taken, places meter
	scatterPauses          time.Duration
}

func (w *Writer) newYielder() *yielder {
	n := &w.Counts
	return &yielder{arrived: meter{read: n.Arrived.Load}, taken: meter{read: n.WrittenBack.Load}, places: meter{read: w.sets.NewRuns.Load}}
}

// beforePass takes a moment to watch the writers, unless an earlier pass has.
func (y *yielder) beforePass(ctx context.Context) {
	if y.scatterPauses == 0 {
		y.scatterPauses += paceInterval
		y.pause(ctx)
	}
	y.waitOutScatter(ctx)
}

func (y *yielder) betweenBatches(ctx context.Context) {
	diskRate := y.taken.perSecond(time.Now())
	outpaced := func() bool { return diskRate > 0 && y.arrived.perSecond(time.Now()) > diskRate }
	for waited := time.Duration(0); waited < longestBurst && outpaced() && y.pause(ctx); {
		waited += paceInterval
	}
	y.waitOutScatter(ctx)
}

// waitOutScatter ends every wait, so it also starts the meters for the batch that follows.
func (y *yielder) waitOutScatter(ctx context.Context) {
	for y.scatterPauses < longestScatter && y.places.perSecond(time.Now()) > seeksPerSecond && y.pause(ctx) {
		y.scatterPauses += paceInterval
	}
	now := time.Now()
	y.arrived.restart(now)
	y.taken.restart(now)
	y.places.restart(now)
}

// pause reports whether it ran its course.
func (y *yielder) pause(ctx context.Context) bool {
	y.places.restart(time.Now())
	return await.Pause(ctx, paceInterval) == nil
}
