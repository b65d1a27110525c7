// Package placement gives the SSD to the extents that gain most from it.
//
// It follows Iizawa, Aisaka, Yokota and Ozawa, "Improving the access performance of tiered hybrid
// storage by control with device performance models" (in Japanese). For each extent and epoch it
// gathers five features, predicts the extent's total response time on each device with a regression
// tree, and ranks the extents by the difference. It does no I/O and takes the time as an argument.
package placement

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// The paper's units of space and time.
const (
	ExtentSize = 64 << 20
	Epoch      = 30 * time.Minute
)

// Extent numbers the pieces of a disk that are placed whole.
type Extent int64

// Method is a way to rank extents.
type Method string

// The methods. Only a simulator can use Oracle.
const (
	LRU    Method = "lru"    // the most recently used
	Count  Method = "count"  // the most requested
	Model  Method = "model"  // the greatest predicted gain
	Oracle Method = "oracle" // the greatest real gain, known in advance
)

// Methods lists them all.
var Methods = []Method{LRU, Count, Model, Oracle}

// ParseMethod reads a method's name.
func ParseMethod(name string) (Method, error) {
	if method := Method(strings.ToLower(strings.TrimSpace(name))); slices.Contains(Methods, method) {
		return method, nil
	}
	return "", fmt.Errorf("%q is not a placement: use lru, count, model or oracle", name)
}

// forecast is what an extent would cost in an epoch on each device.
type forecast struct {
	Extent    Extent
	SSD, Disk float64
}

func (f forecast) gain() float64 { return f.Disk - f.SSD }

// choose returns up to room extents, greatest gain first, and none that the SSD would not help.
// It reorders forecasts.
func choose(forecasts []forecast, room int) []Extent {
	slices.SortFunc(forecasts, func(a, b forecast) int {
		return cmp.Or(cmp.Compare(b.gain(), a.gain()), cmp.Compare(a.Extent, b.Extent))
	})
	var chosen []Extent
	for _, f := range forecasts {
		if len(chosen) >= room || f.gain() <= 0 {
			break
		}
		chosen = append(chosen, f.Extent)
	}
	return chosen
}

// Refill tops up the chosen extents with those placed before, so that a quiet epoch does not empty the SSD.
func Refill(chosen, before []Extent, room int) []Extent {
	taken := make(map[Extent]bool, len(chosen))
	for _, extent := range chosen {
		taken[extent] = true
	}
	for _, extent := range before {
		if len(chosen) < room && !taken[extent] {
			chosen = append(chosen, extent)
		}
	}
	return chosen
}
