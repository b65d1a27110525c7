package sim

import (
	"math"
	"slices"
	"time"
)

// timelineSlices is the resolution of an Outcome's timeline.
const timelineSlices = 1920

// Outcome is what one way of running the disk cost over a trace.
type Outcome struct {
	Joules         float64 `json:"energy_joules"`
	SpinUps        int     `json:"spin_ups"`
	KWhPerYear     float64 `json:"kwh_per_year"`
	SpinUpsPerDay  float64 `json:"spin_ups_per_day"`
	StandbySeconds float64 `json:"standby_seconds"`

	timeline []slice
}

// slice is one of the equal parts of a trace's time.
type slice struct {
	asleep, busy time.Duration
	spinUps      int
	joules       float64
}

// meter adds up a disk's energy. Time that is neither standby nor transfer counts as idle.
type meter struct {
	drive    Drive
	duration time.Duration
	slices   [timelineSlices]slice
	overtime time.Duration // of work still to do when the trace ended
}

func (m *meter) index(at time.Duration) int {
	return min(int(float64(at)/float64(m.duration+1)*timelineSlices), timelineSlices-1)
}

// spread shares out a stretch of time. What lies past the end falls to the last slice.
func (m *meter) spread(from, to time.Duration, add func(*slice, time.Duration)) {
	last := m.index(to)
	for i := m.index(from); i < last; i++ {
		edge := time.Duration(float64(i+1) * float64(m.duration+1) / timelineSlices)
		add(&m.slices[i], edge-from)
		from = edge
	}
	add(&m.slices[last], to-from)
}

func (m *meter) standby(from, to time.Duration) {
	if to = min(to, m.duration); from < to {
		m.spread(from, to, func(s *slice, d time.Duration) { s.asleep += d })
	}
}

func (m *meter) transfer(from, to time.Duration) {
	m.spread(from, to, func(s *slice, d time.Duration) { s.busy += d })
	m.overtime += max(to-max(from, m.duration), 0)
}

func (m *meter) spinUp(at time.Duration) { m.slices[m.index(at)].spinUps++ }

func (m *meter) total() Outcome {
	d, length := m.drive, m.duration.Seconds()
	o := Outcome{Joules: d.IdleWatts * (length + m.overtime.Seconds()), timeline: slices.Clone(m.slices[:])}
	for i, s := range o.timeline {
		overIdle := (d.StandbyWatts-d.IdleWatts)*s.asleep.Seconds() + (d.ActiveWatts-d.IdleWatts)*s.busy.Seconds() + d.SpinUpJoules*float64(s.spinUps)
		o.timeline[i].joules = d.IdleWatts*length/timelineSlices + overIdle
		o.Joules += overIdle
		o.SpinUps += s.spinUps
		o.StandbySeconds += s.asleep.Seconds()
	}
	if length > 0 {
		const secondsPerDay, joulesPerKWh = 86400, 3.6e6
		o.KWhPerYear = o.Joules / (length + m.overtime.Seconds()) * 365.25 * secondsPerDay / joulesPerKWh
		o.SpinUpsPerDay = float64(o.SpinUps) / length * secondsPerDay
	}
	return o
}

// Latency sums up the response times of all requests, in milliseconds.
type Latency struct {
	Mean float64 `json:"latency_mean_ms"`
	P99  float64 `json:"latency_p99_ms"`
}

// histogram has buckets under 1% wide: the leading bits of a latency as a float32.
type histogram struct {
	counts  [1 << (31 - bucketShift)]int64
	total   int64
	seconds float64
}

const bucketShift = 16

func (h *histogram) add(latency time.Duration) {
	h.counts[math.Float32bits(float32(latency))>>bucketShift]++
	h.total++
	h.seconds += latency.Seconds()
}

func (h *histogram) summary() Latency {
	above := h.total / 100
	for bucket := len(h.counts) - 1; bucket >= 0; bucket-- {
		if above -= h.counts[bucket]; above < 0 {
			return Latency{h.seconds * 1000 / float64(h.total), float64(math.Float32frombits(uint32(bucket)<<bucketShift)) / 1e6}
		}
	}
	return Latency{}
}
