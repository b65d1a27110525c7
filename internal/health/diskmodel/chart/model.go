package chart

import (
	"fmt"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel/calibrate"
)

// maxDots keeps the band readable and an SVG file under a megabyte or so.
const maxDots = 5000

// Model saves latency against distance and, if they were measured, the zones.
func Model(path, name string, result *calibrate.Result) error {
	panels := []panel{latency(name, result)}
	if len(result.Zones) > 1 {
		panels = append(panels, zones(result.Zones))
	}
	return save(path, panels...)
}

func latency(name string, result *calibrate.Result) panel {
	p := newPanel(fmt.Sprintf("%s: %.0f rpm, %.1f%% of %d reads in the band", name, 60_000/result.RotationMs, 100*result.InBand, result.Reads),
		"seek distance d (share of the full stroke)", "latency (ms)", 400)
	half := result.RotationMs / 2
	ceiling := result.At(1) + 5*half

	var curve, lower, upper plotter.XYs
	for i := range 101 {
		d := math.Pow(float64(i)/100, 2) // the curve bends most near 0
		curve = append(curve, plotter.XY{X: d, Y: result.At(d)})
		lower = append(lower, plotter.XY{X: d, Y: max(result.At(d)-half, 0)})
		upper = append(upper, plotter.XY{X: d, Y: result.At(d) + half})
	}
	slices.Reverse(lower)
	band := &plotter.Polygon{XYs: []plotter.XYs{append(upper, lower...)}, Color: paleBlue, LineStyle: draw.LineStyle{Color: blue, Width: 0.5}}
	mean := &plotter.Line{XYs: curve, LineStyle: draw.LineStyle{Color: color.Black, Width: 1.5}}
	knee := dots(plotter.XYs{{X: result.DTh, Y: result.At(result.DTh)}}, draw.BoxGlyph{}, color.Black, 4.5)

	var inside, outside, beyond plotter.XYs
	for i := 0; i < len(result.Samples); i += len(result.Samples)/maxDots + 1 {
		sample := result.Samples[i]
		point := plotter.XY{X: sample.Distance, Y: min(sample.Ms, ceiling)}
		switch {
		case sample.Ms > ceiling:
			beyond = append(beyond, point)
		case math.Abs(sample.Ms-result.At(sample.Distance)) > half:
			outside = append(outside, point)
		default:
			inside = append(inside, point)
		}
	}
	p.Add(band, dots(inside, draw.CircleGlyph{}, blue, 0.8), dots(outside, draw.CircleGlyph{}, vermilion, 1.2),
		dots(beyond, draw.PyramidGlyph{}, vermilion, 2), mean, knee)

	p.Legend.Top = false
	p.Legend.Add(fmt.Sprintf("f(d) = %.2f + %.2f √d ms", result.C0, result.C1), mean)
	p.Legend.Add(fmt.Sprintf("straight from d = %.2f", result.DTh), knee)
	p.Legend.Add(fmt.Sprintf("band, ±%.2f ms", half), band)
	p.Legend.Add("outlier (▲ off the scale)", dots(nil, draw.CircleGlyph{}, vermilion, 2))
	p.Legend.Padding, p.Legend.YOffs = 2, vg.Length(2)
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, 1, 0, ceiling
	p.X.Tick.Marker, p.Y.Tick.Marker = ticks(0.1), ticks(5*math.Ceil(ceiling/60))
	return p
}

func zones(throughputs []float64) panel {
	p := newPanel("Zones", "address (% of the disk)", "throughput (MB/s)", 210)
	bars := &plotter.Histogram{FillColor: paleBlue, LineStyle: draw.LineStyle{Color: blue, Width: 0.5}}
	share := 100 / float64(len(throughputs))
	for i, throughput := range throughputs {
		bars.Bins = append(bars.Bins, plotter.HistogramBin{Min: float64(i) * share, Max: float64(i+1) * share, Weight: throughput / 1e6})
	}
	p.Add(bars)
	p.X.Tick.Marker = ticks(10)
	throughputAxis(p, slices.Max(throughputs)/1e6)
	return p
}

func throughputAxis(p panel, highest float64) {
	step := 50 * math.Ceil(max(highest, 1)/300)
	p.Y.Min, p.Y.Max, p.Y.Tick.Marker = 0, step*math.Ceil(max(highest, 1)/step), ticks(step)
}
