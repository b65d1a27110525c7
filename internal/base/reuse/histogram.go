package reuse

import "math/bits"

// Each doubling of the position is cut into 2^histogramBits buckets.
const histogramBits = 5

// Histogram counts requests by their position in an LRU list.
type Histogram struct {
	Total   int64   `json:"total"` // includes those that were not in the list
	Buckets []int64 `json:"buckets"`
}

// Add counts a request at a position that Stack.Use gave.
func (h *Histogram) Add(position int64) {
	h.Total++
	if position == absent {
		return
	}
	shift := max(bits.Len64(uint64(position-1))-histogramBits-1, 0)
	bucket := shift<<histogramBits + int((position-1)>>shift)
	for len(h.Buckets) <= bucket {
		h.Buckets = append(h.Buckets, 0)
	}
	h.Buckets[bucket]++
}

// Beyond counts the requests that a list of the given length would not have held. It is exact
// where the length has at most six significant bits, and interpolated elsewhere.
func (h *Histogram) Beyond(length float64) float64 {
	count := float64(h.Total)
	for bucket, n := range h.Buckets {
		shift := max(bucket>>histogramBits-1, 0)
		start, width := float64((bucket-shift<<histogramBits)<<shift), float64(int64(1)<<shift)
		if length <= start {
			break
		}
		count -= float64(n) * min((length-start)/width, 1)
	}
	return count
}

// ShareBeyond is Beyond as a share of all requests.
func (h *Histogram) ShareBeyond(length float64) float64 {
	return h.Beyond(length) / float64(max(h.Total, 1))
}
