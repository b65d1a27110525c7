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
	optimumFill   = 1 << 20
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

// sparseBits is a set of numbers that lie in clumps.
type sparseBits map[int64]uint64

func (s sparseBits) has(n int64) bool { return s[n/64]&(1<<(n%64)) != 0 }

// add puts in the numbers from first to last, and calls fresh for each word that gains some.
func (s sparseBits) add(first, last int64, fresh func(word int64)) {
	for word := first / 64; word <= last/64; word++ {
		low, high := max(first-word*64, 0), min(last-word*64, 63)
		mask := ^uint64(0) << low & (^uint64(0) >> (63 - high))
		if old := s[word]; old&mask != mask {
			s[word] = old | mask
			fresh(word)
		}
	}
}

func playBaselines(requests iter.Seq[trace.Request], idle meter) Baselines {
	hdIdle := timer{meter: idle, timeout: hdIdleTimeout, worthwhile: hdIdleTimeout}
	paper := timer{meter: idle, timeout: paperTimeout, worthwhile: paperTimeout}
	optimum := timer{meter: idle, worthwhile: idle.drive.BreakEven()}
	// The paper's cache holds the blocks that were touched. The optimum's holds those and its fills.
	touched, filled := sparseBits{}, sparseBits{}
	for r := range requests {
		hdIdle.need(r.Time)
		end, optimumMisses := r.Offset+r.Length-1, false
		touched.add(r.Offset/blockSize, end/blockSize, func(word int64) {
			if r.Op == trace.Read {
				paper.need(r.Time)
				optimumMisses = optimumMisses || !filled.has(word*64*blockSize/optimumFill)
			}
		})
		if optimumMisses {
			optimum.need(r.Time)
			filled.add(r.Offset/optimumFill, end/optimumFill, func(int64) {})
		}
	}
	return Baselines{idle.total(), hdIdle.finish(), paper.finish(), optimum.finish()}
}
