// Package diskmodel says how long a hard disk takes over a request.
//
// It follows Bessho, Goda, Hayamizu and Kitsuregawa, "A Preliminary Study Towards Autotuning of
// Performance Models for Magnetic Disk Drives". A read costs a seek, a wait for the sector to come
// round, and the transfer. With d the head's travel as a share of the full stroke, the mean is
//
//	f(d) = c0 + c1·√d    up to d_th, while the arm only speeds up and brakes
//	f(d) = the tangent   beyond, where it also coasts
//
// and every healthy read lies within half a rotation of it: the band.
//
// This package never touches the disk and is cheap to import. Its subpackages measure, fit and draw a model.
package diskmodel

import (
	"math"
	"time"
)

const (
	// Sources of a model.
	FromDrive = "drive"
	FromTrace = "trace"

	// assumedThroughput stands in, in bytes a second, where none was measured.
	assumedThroughput = 150e6
)

// Curve is f(d), in milliseconds.
type Curve struct {
	C0  float64 `json:"c0_ms"`
	C1  float64 `json:"c1_ms"`
	DTh float64 `json:"d_th"`
}

// At returns f(d).
func (c Curve) At(d float64) float64 { return c.C0 + c.C1*SeekShape(d, c.DTh) }

// SeekShape is √d up to threshold and its tangent beyond, so that f is linear in c0 and c1.
func SeekShape(d, threshold float64) float64 {
	if d <= threshold {
		return math.Sqrt(d)
	}
	return (d + threshold) / (2 * math.Sqrt(threshold))
}

// Model describes one drive. Its JSON form is what `calibrate --json` prints and the state keeps.
// The methods only read it, so goroutines may share one.
type Model struct {
	Source     string  `json:"source,omitempty"`
	RotationMs float64 `json:"rotation_ms"`
	Curve
	// Capacity is the address that counts as the end of the stroke.
	Capacity int64 `json:"capacity_bytes"`
	// ReadSize is the length of the reads that were fitted: c0 includes their transfer.
	ReadSize int64 `json:"read_bytes"`
	// Zones is the throughput of equal shares of the addresses, in bytes a second.
	// A single zone makes distance proportional to address.
	Zones []float64 `json:"zone_bytes_per_second,omitempty"`
}

// Reference returns a typical 7,200 rpm drive of the given size, for use where none was measured.
func Reference(capacity int64) *Model {
	return &Model{
		RotationMs: 60_000.0 / 7200,
		Curve:      Curve{C0: 5.5, C1: 14.5, DTh: 0.4},
		Capacity:   capacity,
		ReadSize:   16 << 10,
		Zones:      []float64{assumedThroughput},
	}
}

// Resized returns the model of a drive with the same mechanics and another capacity.
func (m *Model) Resized(capacity int64) *Model {
	resized := *m
	resized.Capacity = capacity
	return &resized
}

// Rotation is the time of one turn.
func (m *Model) Rotation() time.Duration { return Duration(m.RotationMs) }

// Position is where the head stands over offset: 0 at the outer edge and 1 at the inner.
// A slow zone has short tracks, so it needs more of them: its width is inverse to its throughput.
func (m *Model) Position(offset int64) float64 {
	share := m.share(offset)
	if len(m.Zones) < 2 {
		return share
	}
	zonesBefore := share * float64(len(m.Zones))
	var before, total float64
	for i, throughput := range m.Zones {
		total += 1 / throughput
		before += min(max(zonesBefore-float64(i), 0), 1) / throughput
	}
	return before / total
}

// Distance is d, the head's travel between two offsets.
func (m *Model) Distance(from, to int64) float64 {
	return math.Abs(m.Position(to) - m.Position(from))
}

// Throughput is the rate of a long read at offset, in bytes a second.
func (m *Model) Throughput(offset int64) float64 {
	if len(m.Zones) == 0 {
		return assumedThroughput
	}
	return m.Zones[min(int(m.share(offset)*float64(len(m.Zones))), len(m.Zones)-1)]
}

// Transfer is the time that length bytes at offset take to pass under the head.
func (m *Model) Transfer(offset, length int64) time.Duration {
	return time.Duration(float64(length) / m.Throughput(offset) * float64(time.Second))
}

// Expected is the mean time of a request when the last one ended at the offset head.
// One that continues the last costs only its transfer.
func (m *Model) Expected(head, offset, length int64) time.Duration {
	if head == offset {
		return m.Transfer(offset, length)
	}
	return m.afterSeek(m.Distance(head, offset), offset, length)
}

// Band gives the least and the most that a healthy drive takes over such a request.
func (m *Model) Band(head, offset, length int64) (least, most time.Duration) {
	mean := m.afterSeek(m.Distance(head, offset), offset, length)
	least, most = max(mean-m.Rotation()/2, 0), mean+m.Rotation()/2
	if head == offset {
		least = 0 // the drive may have read ahead
	}
	return least, most
}

// Worst is the top of the band when the head may be anywhere.
func (m *Model) Worst(offset, length int64) time.Duration {
	position := m.Position(offset)
	return m.afterSeek(max(position, 1-position), offset, length) + m.Rotation()/2
}

// DrainTime estimates writing bytes in runs separate pieces, spread over the disk, in address order.
func (m *Model) DrainTime(bytes, runs int64) time.Duration {
	if bytes <= 0 {
		return 0
	}
	runs = max(runs, 1)
	secondsPerByte := 1 / assumedThroughput
	if len(m.Zones) > 0 {
		secondsPerByte = 0
		for _, throughput := range m.Zones {
			secondsPerByte += 1 / throughput / float64(len(m.Zones))
		}
	}
	// Pieces that lie close together cost only the time that the gap takes to pass under the head.
	gap := float64(max(m.Capacity-bytes, 0)) / float64(runs) * secondsPerByte
	step := min(m.At(1/float64(runs))/1000, gap)
	return time.Duration((float64(bytes)*secondsPerByte + float64(runs)*step) * float64(time.Second))
}

func (m *Model) afterSeek(d float64, offset, length int64) time.Duration {
	return max(Duration(m.At(d))+m.Transfer(offset, length-m.ReadSize), m.Transfer(offset, length))
}

func (m *Model) share(offset int64) float64 {
	return min(max(float64(offset)/float64(max(m.Capacity, 1)), 0), 1)
}

// Duration converts from the model's milliseconds.
func Duration(ms float64) time.Duration { return time.Duration(ms * float64(time.Millisecond)) }

// Milliseconds converts to the model's milliseconds.
func Milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// The power figures of a typical 3.5-inch drive. A spin-up's cost is over idling for as long.
const (
	TypicalIdleWatts    = 5
	TypicalStandbyWatts = 0.8
	TypicalSpinUpJoules = 200
)
