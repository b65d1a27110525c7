package sim

import (
	"iter"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
)

// Baselines are other ways to run the disk. In all of them requests take no time, and a cache starts
// empty, never fills up and never writes back.
type Baselines struct {
	AlwaysOn Outcome `json:"always-on"`
	// HDIdle has no cache and a 10-minute timer.
	HDIdle Outcome `json:"hd-idle"`
	// Paper has a write-back cache that fills 4 KiB on a miss, and a 10-second timer.
	Paper Outcome `json:"paper"`
	// Optimum fills 1 MiB on a miss and knows the future: it stops at once if that pays, or not at all.
	Optimum Outcome `json:"optimum"`
}

const (
	hdIdleTimeout = 10 * time.Minute
	paperTimeout  = 10 * time.Second
	fillBlocks    = 1 << 20 / blockSize // in one of the optimum's fills
)

// timer is a disk whose requests take no time. It sleeps through a gap longer than worthwhile, from
// timeout into the gap.
type timer struct {
	meter
	timeout, worthwhile time.Duration
	last                time.Duration
}

func (t *timer) need(at time.Duration) {
	if at-t.last > t.worthwhile {
		t.standby(t.last+t.timeout, at)
		t.spinUp(at)
	}
	t.last = at
}

// finish lets the disk sleep to the end, which costs no spin-up.
func (t *timer) finish() Outcome {
	t.standby(t.last+t.timeout, t.duration)
	return t.total()
}

func playBaselines(requests iter.Seq[trace.Request], idle meter) Baselines {
	hdIdle := timer{meter: idle, timeout: hdIdleTimeout, worthwhile: hdIdleTimeout}
	paper := timer{meter: idle, timeout: paperTimeout, worthwhile: paperTimeout}
	optimum := timer{meter: idle, worthwhile: idle.drive.BreakEven()}
	// The paper's cache holds the blocks that were touched. The optimum's holds those and its fills.
	var touched, filled sparseBits
	for r := range requests {
		hdIdle.need(r.Time)
		first, last := r.Offset/blockSize, (r.Offset+r.Length-1)/blockSize
		if touched.has(first, last) {
			continue
		}
		if r.Op == trace.Read {
			paper.need(r.Time)
			for fill := first / fillBlocks; fill <= last/fillBlocks; fill++ {
				if !filled.has(fill, fill) && !touched.has(max(first, fill*fillBlocks), min(last, (fill+1)*fillBlocks-1)) {
					optimum.need(r.Time)
					filled.add(first/fillBlocks, last/fillBlocks)
					break
				}
			}
		}
		touched.add(first, last)
	}
	return Baselines{idle.total(), hdIdle.finish(), paper.finish(), optimum.finish()}
}
