package calibrate

import (
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/optimize"
	"gonum.org/v1/gonum/stat"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

const (
	thresholdStep = 0.02 // d_th is tried in these steps, as in the paper
	ransacTrials  = 60
	ransacSubset  = 8    // small, so that most subsets hold no outlier
	ransacScored  = 2048 // samples that score each trial

	minRotationMs = 60_000.0 / diskmodel.MaxRPM
	maxRotationMs = 60_000.0 / diskmodel.MinRPM
)

// Sample is one timed read.
type Sample struct {
	Distance float64
	Ms       float64
}

// Fit finds the curve whose band holds the samples. A rotationMs of 0 is estimated from the band's width.
//
// RANSAC finds the band among the outliers. Its count of inliers is a coarse guide, though: it is
// flat while the band covers the cloud. So the result is refined by maximum likelihood, which
// lines the band's edges up with the cloud's.
func Fit(samples []Sample, rotationMs float64) (diskmodel.Curve, float64) {
	random := rand.New(rand.NewPCG(1, 1)) // the same samples always give the same model
	scored := make([]Sample, ransacScored)
	for i := range scored {
		scored[i] = samples[random.IntN(len(samples))]
	}
	known := rotationMs > 0
	if !known {
		// Any band finds the cloud's course. The spread about that course then gives its width.
		rotationMs = 8
		for range 2 {
			_, width := densestRange(residuals(scored, ransac(scored, rotationMs, random)))
			rotationMs = min(max(width, minRotationMs), maxRotationMs)
		}
	}
	start := ransac(scored, rotationMs, random)

	// The search moves f(0), f(middle) and d_th, which the samples pin down almost independently.
	const middle = 0.4
	decode := func(x []float64) (diskmodel.Curve, band) {
		curve := diskmodel.Curve{C0: math.Abs(x[0]), DTh: thresholdStep + (1-thresholdStep)*(1+math.Sin(x[2]))/2}
		curve.C1 = max(x[1]-curve.C0, 0) / diskmodel.SeekShape(middle, curve.DTh)
		width := rotationMs
		if !known {
			width = min(max(x[5], minRotationMs), maxRotationMs)
		}
		return curve, newBand(rotationMs, width, x[3], x[4])
	}
	angle := func(threshold float64) float64 {
		return math.Asin(min(2*(threshold-thresholdStep)/(1-thresholdStep)-1, 1))
	}
	x := []float64{start.C0, start.At(middle), angle(start.DTh), 0, 0}
	if !known {
		x = append(x, rotationMs)
	}
	cost := func(x []float64) float64 {
		curve, band := decode(x)
		return band.cost(samples, curve)
	}
	x = minimize(x, cost)
	// A d_th near 1 hardly changes the curve, so the search can strand there. Try from further down.
	if x[2] = math.Asin(math.Sin(x[2])); x[2] > angle(0.75) {
		lower := slices.Clone(x)
		lower[2] = angle(0.5)
		if lower = minimize(lower, cost); cost(lower) < cost(x) {
			x = lower
		}
	}
	curve, band := decode(x)
	return curve, band.width
}

// fitSpread returns the width of the range over which times are evenly spread, outliers aside.
func fitSpread(times []float64) float64 {
	samples := make([]Sample, len(times))
	for i, ms := range times {
		samples[i].Ms = ms
	}
	centre, width := densestRange(times)
	if width < minRotationMs/2 {
		return width
	}
	x := minimize([]float64{centre, width, 0, 0}, func(x []float64) float64 {
		return newBand(width, max(x[1], minRotationMs/4), x[2], x[3]).cost(samples, diskmodel.Curve{C0: x[0], DTh: 1})
	})
	return x[1]
}

func ransac(samples []Sample, rotationMs float64, random *rand.Rand) diskmodel.Curve {
	best, bestScore := diskmodel.Curve{DTh: 1}, -1
	shapes := make([]float64, len(samples))
	var x, y [ransacSubset]float64
	for step := 1.0; step*thresholdStep <= 1; step++ {
		threshold := step * thresholdStep
		for i, sample := range samples {
			shapes[i] = diskmodel.SeekShape(sample.Distance, threshold)
		}
		for range ransacTrials {
			for i := range x {
				pick := random.IntN(len(samples))
				x[i], y[i] = shapes[pick], samples[pick].Ms
			}
			c0, c1 := stat.LinearRegression(x[:], y[:], nil, false)
			if !(c1 >= 0 && c0 >= 0) || math.IsInf(c1, 0) { // also when all distances are the same
				c0, c1 = stat.Mean(y[:], nil), 0
			}
			score := 0
			for i, sample := range samples {
				if math.Abs(sample.Ms-c0-c1*shapes[i]) <= rotationMs/2 {
					score++
				}
			}
			if score > bestScore {
				best, bestScore = diskmodel.Curve{C0: c0, C1: c1, DTh: threshold}, score
			}
		}
	}
	return best
}

// band is the distribution of a read's time about the curve: even over one rotation, with edges
// blurred by all that the model leaves out, on a wide floor of outliers.
type band struct{ width, blur, outliers, floorWidth float64 }

// newBand maps any two numbers to a plausible blur and share of outliers, so the search needs no bounds.
// The floor follows the first guess at the width, as one that shrank with it would favour narrow bands.
func newBand(guess, width, blur, outliers float64) band {
	return band{width, width * (0.002 + 0.1*logistic(blur-1)), 0.001 + 0.6*logistic(outliers-2), 6 * guess}
}

// cost is the samples' mean negative log likelihood. A table saves three exponentials a sample.
func (b band) cost(samples []Sample, curve diskmodel.Curve) float64 {
	const stepsPerWidth = 512
	var table [stepsPerWidth + 1]float64
	for i := range table {
		r := float64(i) / stepsPerWidth * b.width
		inside := (logistic((r+b.width/2)/b.blur) - logistic((r-b.width/2)/b.blur)) / b.width
		table[i] = -math.Log((1-b.outliers)*inside + b.outliers/b.floorWidth)
	}
	sum, stepsPerMs := 0.0, stepsPerWidth/b.width
	for _, sample := range samples {
		at := math.Abs(sample.Ms-curve.At(sample.Distance)) * stepsPerMs
		if at >= stepsPerWidth { // only the floor is left
			sum += table[len(table)-1]
			continue
		}
		i := int(at)
		sum += table[i] + (table[i+1]-table[i])*(at-float64(i))
	}
	return sum / float64(len(samples))
}

func logistic(x float64) float64 { return 1 / (1 + math.Exp(-x)) }

// minimize restarts Nelder-Mead until that gains nothing, as its simplex can collapse short of the minimum.
func minimize(x []float64, cost func([]float64) float64) []float64 {
	const enough = 1e-5
	best := math.Inf(1)
	for range 6 {
		settings := &optimize.Settings{
			FuncEvaluations: 600,
			Converger:       &optimize.FunctionConverge{Absolute: 1e-6, Iterations: 40},
		}
		result, err := optimize.Minimize(optimize.Problem{Func: cost}, x, settings, &optimize.NelderMead{SimplexSize: 0.5})
		if err != nil || result.F > best-enough {
			break
		}
		x, best = result.X, result.F
	}
	return x
}

// densestRange estimates an even spread from the shortest range that holds two thirds of the values.
func densestRange(values []float64) (centre, width float64) {
	sorted := slices.Sorted(slices.Values(values))
	span := len(sorted) * 2 / 3
	width = math.Inf(1)
	for i, low := range sorted[:len(sorted)-span] {
		if high := sorted[i+span]; high-low < width {
			centre, width = (low+high)/2, high-low
		}
	}
	return centre, width * 3 / 2
}

func residuals(samples []Sample, curve diskmodel.Curve) []float64 {
	values := make([]float64, len(samples))
	for i, sample := range samples {
		values[i] = sample.Ms - curve.At(sample.Distance)
	}
	return values
}
