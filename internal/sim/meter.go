package sim

import (
	"math"
	"time"
)

// timelineSlices is the resolution of an Outcome's Watts.
const timelineSlices = 240

// Outcome is what one way of running the disk cost over a trace.
type Outcome struct {
	Joules         float64 `json:"energy_joules"`
	SpinUps        int     `json:"spin_ups"`
	KWhPerYear     float64 `json:"kwh_per_year"`
	SpinUpsPerDay  float64 `json:"spin_ups_per_day"`
	StandbySeconds float64 `json:"standby_seconds"`
	// Watts is the mean power in equal slices of the trace.
	Watts []float64 `json:"-"`
}

// meter adds up a disk's energy. It starts from a disk that idles throughout, and is told of the differences.
type meter struct {
	drive    Drive
	duration time.Duration
	slices   [timelineSlices]float64 // joules over idling
	outcome  Outcome
}

func (m *meter) slice(at time.Duration) int {
	return min(int(float64(at)/float64(m.duration+1)*timelineSlices), timelineSlices-1)
}

// draw spreads power over a stretch of time. What lies past the end falls to the last slice.
func (m *meter) draw(from, to time.Duration, watts float64) {
	width := float64(m.duration+1) / timelineSlices
	for i, last := m.slice(from), m.slice(to); i < last; i++ {
		edge := time.Duration(float64(i+1) * width)
		m.slices[i] += watts * (edge - from).Seconds()
		from = edge
	}
	m.slices[m.slice(to)] += watts * (to - from).Seconds()
}

func (m *meter) standby(from, to time.Duration) {
	if to = min(to, m.duration); from < to {
		m.draw(from, to, m.drive.StandbyWatts-m.drive.IdleWatts)
		m.outcome.StandbySeconds += (to - from).Seconds()
	}
}

// transfer charges work. A disk that is still working when the trace ends pays for idling that long too.
func (m *meter) transfer(from, to time.Duration) {
	m.draw(from, to, m.drive.ActiveWatts-m.drive.IdleWatts)
	if to > m.duration {
		m.draw(max(from, m.duration), to, m.drive.IdleWatts)
	}
}

func (m *meter) spinUp(at time.Duration) {
	m.slices[m.slice(at)] += m.drive.SpinUpJoules
	m.outcome.SpinUps++
}

func (m *meter) total() Outcome {
	o, length := m.outcome, m.duration.Seconds()
	o.Joules = m.drive.IdleWatts * length
	for _, joules := range m.slices {
		o.Joules += joules
	}
	if length > 0 {
		const secondsPerDay, joulesPerKWh = 86400, 3.6e6
		o.KWhPerYear = o.Joules / length * 365.25 * secondsPerDay / joulesPerKWh
		o.SpinUpsPerDay = float64(o.SpinUps) / length * secondsPerDay
		for _, joules := range m.slices {
			o.Watts = append(o.Watts, m.drive.IdleWatts+joules/length*timelineSlices)
		}
	}
	return o
}

// Latency sums up the response times of all requests, in milliseconds.
type Latency struct {
	Mean float64 `json:"latency_mean_ms"`
	P99  float64 `json:"latency_p99_ms"`
}

// histogram has buckets about 1% wide, from a microsecond up.
type histogram struct {
	counts  [bucketsPerDoubling * 44]int64
	total   int64
	seconds float64
}

const bucketsPerDoubling = 64

func (h *histogram) add(latency time.Duration) {
	bucket := math.Round(math.Log2(max(float64(latency)/float64(time.Microsecond), 1)) * bucketsPerDoubling)
	h.counts[min(int(bucket), len(h.counts)-1)]++
	h.total++
	h.seconds += latency.Seconds()
}

func (h *histogram) summary() Latency {
	above := h.total / 100
	for bucket := len(h.counts) - 1; bucket >= 0; bucket-- {
		if above -= h.counts[bucket]; above < 0 {
			return Latency{h.seconds * 1000 / float64(h.total), math.Exp2(float64(bucket)/bucketsPerDoubling) / 1000}
		}
	}
	return Latency{}
}
