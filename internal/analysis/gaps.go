package analysis

import "time"

// gapLimits are the lower ends of the classes of gap. About a minute of standby saves what a spin-up costs.
var gapLimits = [...]time.Duration{0, time.Second, 10 * time.Second, time.Minute, 10 * time.Minute, time.Hour}

// Gaps describes the pauses between requests.
type Gaps struct {
	LongestSeconds float64                  `json:"longest_seconds"`
	Classes        [len(gapLimits)]GapClass `json:"by_length"`

	last time.Duration
}

// GapClass holds the gaps from one length up to the next class's.
type GapClass struct {
	FromSeconds float64 `json:"from_seconds"`
	Count       int64   `json:"count"`
	Seconds     float64 `json:"seconds"`
}

func newGaps() (g Gaps) {
	for i, limit := range gapLimits {
		g.Classes[i].FromSeconds = limit.Seconds()
	}
	return g
}

// end closes the gap that has run since the last call.
func (g *Gaps) end(now time.Duration) {
	gap := now - g.last
	if g.last = now; gap <= 0 {
		return
	}
	class := 0
	for class+1 < len(gapLimits) && gap >= gapLimits[class+1] {
		class++
	}
	g.Classes[class].Count++
	g.Classes[class].Seconds += gap.Seconds()
	g.LongestSeconds = max(g.LongestSeconds, gap.Seconds())
}

// secondsFrom sums the gaps of at least a length that is one of gapLimits.
func (g *Gaps) secondsFrom(length time.Duration) (seconds float64) {
	for _, class := range g.Classes {
		if class.FromSeconds >= length.Seconds() {
			seconds += class.Seconds
		}
	}
	return seconds
}
