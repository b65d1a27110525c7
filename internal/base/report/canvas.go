package report

import (
	"fmt"
	"math"
	"strings"
)

// A drawing is this many units wide, and scales with the page.
const (
	canvasWidth = 960.0
	axisWidth   = 68.0  // left of a plot, for the values
	labelWidth  = 190.0 // left of bars and timelines, for their names
	rightMargin = 24.0
	axisHeight  = 46.0
)

// view is a figure as the template needs it: a table, or shapes.
type view struct {
	Title  string
	Table  *Table
	Legend []Series
	Height float64
	Paths  []path
	Labels []label
}

type path struct{ Class, Data, Tip string }

type label struct {
	X, Y        float64
	Class, Text string
}

func (v *view) path(class, data, tip string) {
	if data != "" {
		v.Paths = append(v.Paths, path{class, data, tip})
	}
}

func (v *view) label(x, y float64, class, text string) {
	v.Labels = append(v.Labels, label{math.Round(x), math.Round(y), class, text})
}

func box(left, top, right, bottom float64) string {
	return fmt.Sprintf("M%.1f %.1fH%.1fV%.1fH%.1[1]fZ", left, top, right, bottom)
}

func segment(x1, y1, x2, y2 float64) string {
	return fmt.Sprintf("M%.1f %.1fL%.1f %.1f", x1, y1, x2, y2)
}

func dot(x, y, radius float64) string {
	return fmt.Sprintf("M%.1f %.1fa%[3]g %[3]g 0 1 0 %[4]g 0a%[3]g %[3]g 0 1 0 -%[4]g 0", x-radius, y, radius, 2*radius)
}

// scale maps values onto a stretch of the canvas.
type scale struct {
	low, high float64
	from, to  float64
}

func (s scale) at(value float64) float64 {
	if s.high <= s.low {
		return (s.from + s.to) / 2
	}
	return s.from + (s.to-s.from)*(finite(value)-s.low)/(s.high-s.low)
}

func finite(value float64) float64 {
	if math.IsNaN(value) || math.IsInf(value, 0) {
		return 0
	}
	return value
}

// valueAxis draws the grid for values up to top, and returns their scale.
func (v *view) valueAxis(unit Unit, top float64) scale {
	if top <= 0 {
		top = 1
	}
	step := unit.step(top, 5)
	steps := math.Ceil(top/step - 1e-6)
	y := scale{0, steps * step, v.Height - axisHeight, 12}
	for i := 0.0; i <= steps; i++ {
		v.path("grid", segment(axisWidth, y.at(i*step), canvasWidth-rightMargin, y.at(i*step)), "")
		v.label(axisWidth-8, y.at(i*step)+4, "end", unit.Format(i*step))
	}
	return y
}

// bottomAxis draws round ticks along x, and the axis' name.
func (v *view) bottomAxis(unit Unit, x scale, name string) {
	if x.high > x.low {
		step := unit.step(x.high-x.low, 8)
		for i := math.Ceil(x.low / step); i*step <= x.high*(1+1e-9); i++ {
			v.tick(x.at(i*step), unit.Format(i*step))
		}
	}
	v.baseline(x, name)
}

func (v *view) tick(x float64, text string) {
	v.path("axis", segment(x, v.Height-axisHeight, x, v.Height-axisHeight+5), "")
	v.label(x, v.Height-axisHeight+20, "middle", text)
}

func (v *view) baseline(x scale, name string) {
	v.path("axis", segment(x.from, v.Height-axisHeight, x.to, v.Height-axisHeight), "")
	v.label((x.from+x.to)/2, v.Height-6, "middle", name)
}

// stack draws a column for each pair of edges, with one path for each series.
func (v *view) stack(edges []float64, series []Series, y scale) {
	base := make([]float64, max(len(edges)-1, 0))
	for _, s := range series {
		var data strings.Builder
		for i := range base {
			if value := s.at(i); value > 0 {
				data.WriteString(box(edges[i], y.at(base[i]+value), edges[i+1], y.at(base[i])))
				base[i] += value
			}
		}
		v.path("fill "+string(s.Color), data.String(), "")
	}
}

// readout lists the series' values at one point, for a tooltip.
func readout(heading string, series []Series, i int, unit Unit) string {
	for _, s := range series {
		heading += "\n" + s.Name + ": " + unit.Format(s.at(i))
	}
	return heading
}
