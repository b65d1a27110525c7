package cache

import "time"

const (
	busyTick = 100 * time.Millisecond
	calmTick = time.Second

	// A round that finds more traffic than either of these was too late.
	mostPerRound  = 32 << 20
	roundsPerFill = 64 // of the whole cache
)

// pace spaces housekeeping's rounds by the SSD's traffic. Each round wakes several threads, which under
// a light load costs as much as the requests do. What cannot wait, such as a miss, calls for a round itself.
type pace struct {
	tick     time.Duration
	perRound int64
	moved    int64 // bytes, as of the last round
}

func newPace(capacity int64) *pace {
	return &pace{tick: busyTick, perRound: min(mostPerRound, capacity/roundsPerFill)}
}

// next takes the bytes moved so far, and returns the time until the next round.
func (p *pace) next(moved int64) time.Duration {
	if p.tick = min(2*p.tick, calmTick); moved-p.moved > p.perRound {
		p.tick = busyTick
	}
	p.moved = moved
	return p.tick
}
