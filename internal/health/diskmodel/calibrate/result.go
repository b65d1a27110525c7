// Package calibrate makes a drive's latency model, by reading the drive or from a trace of it.
package calibrate

import (
	"fmt"
	"math"
	"slices"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

const (
	// cacheHitMs is less than any seek takes.
	cacheHitMs = 1.0
	// minSamples is the fewest reads that pin down a curve and a band.
	minSamples = 100
	// A healthy, idle drive has over nine reads in ten in the band.
	goodInBand = 0.85
	minInBand  = 0.5
	// minSeekMs is the least by which a full stroke must cost more than none.
	minSeekMs = 0.5
)

// Result is a model with the evidence for it.
type Result struct {
	diskmodel.Model
	Spinning bool `json:"spinning"`
	// RotationFrom is "measured", "given" or "estimated".
	RotationFrom string   `json:"rotation_from"`
	MAEMs        float64  `json:"mae_ms"`
	InBand       float64  `json:"in_band"`
	Reads        int      `json:"reads"`
	CacheHits    int      `json:"cache_hits"`
	Warnings     []string `json:"warnings,omitempty"`

	Samples []Sample `json:"-"`
}

// NotSpinningError says why a device's timing is not that of a hard disk.
type NotSpinningError struct{ Reason string }

func (e *NotSpinningError) Error() string {
	return "does not behave like a spinning disk: " + e.Reason
}

func notSpinning(format string, args ...any) error {
	return &NotSpinningError{fmt.Sprintf(format, args...)}
}

// fit completes the result. Samples that prove to be cache hits are dropped, and outliers are not.
func (r *Result) fit(samples []Sample, rotationMs float64) {
	r.Curve, r.RotationMs = Fit(samples, rotationMs)
	// A slow bus can put a hit above cacheHitMs, but not at half the time of the seek alone.
	r.Samples = slices.DeleteFunc(slices.Clone(samples), func(s Sample) bool { return s.Ms < (r.At(s.Distance)-r.RotationMs/2)/2 })
	r.Reads = len(r.Samples)
	r.CacheHits += len(samples) - r.Reads
	var errorSum, inBand float64
	for _, residual := range residuals(r.Samples, r.Curve) {
		errorSum += math.Abs(residual)
		if math.Abs(residual) <= r.RotationMs/2 {
			inBand++
		}
	}
	r.MAEMs, r.InBand = errorSum/float64(max(r.Reads, 1)), inBand/float64(max(r.Reads, 1))
}

// checkMechanics returns a *NotSpinningError unless the fitted reads show an arm and a platter.
func (r *Result) checkMechanics() error {
	switch {
	case r.At(1)-r.C0 < minSeekMs:
		return notSpinning("far reads take no longer than near ones")
	case r.InBand < minInBand:
		return notSpinning("only %.0f%% of the reads lie within half a rotation of any seek curve", 100*r.InBand)
	}
	if err := r.Validate(); err != nil {
		return notSpinning("%v", err)
	}
	return nil
}

func (r *Result) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}
