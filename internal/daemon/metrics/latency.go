package metrics

import (
	"slices"
	"sync/atomic"
	"time"
)

// Op is a kind of request whose latency is measured.
type Op int

// The kinds of request.
const (
	ReadHit Op = iota
	ReadMiss
	Write
	Flush
)

var opNames = [...]string{"read-hit", "read-miss", "write", "flush"}

// bounds reach from an NVMe hit to a slow spin-up, in seconds.
var bounds = [...]float64{25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30}

// Latencies holds one volume's histograms. Unlike the client library's, they take weighted samples.
type Latencies [len(opNames)]histogram

type histogram struct {
	buckets [len(bounds) + 1]atomic.Uint64
	sum     atomic.Uint64 // of nanoseconds
}

// Observe counts weight requests that each took so long. It takes no lock and allocates nothing.
func (l *Latencies) Observe(op Op, took time.Duration, weight uint64) {
	bucket, _ := slices.BinarySearch(bounds[:], took.Seconds())
	l[op].buckets[bucket].Add(weight)
	l[op].sum.Add(uint64(took) * weight)
}

func (h *histogram) read() (count uint64, seconds float64, upTo map[float64]uint64) {
	upTo = make(map[float64]uint64, len(bounds))
	for i, bound := range bounds {
		count += h.buckets[i].Load()
		upTo[bound] = count
	}
	return count + h.buckets[len(bounds)].Load(), float64(h.sum.Load()) / float64(time.Second), upTo
}
