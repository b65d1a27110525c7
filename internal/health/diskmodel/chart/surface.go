package chart

import (
	"fmt"
	"image/color"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/scan"
)

const mapRows = 16

// Surface saves a map of the disk with its bad places, and the speed at which it was read.
func Surface(path, name string, state *scan.State) error {
	return save(path, surfaceMap(name, state), speed(state))
}

// surfaceMap lays the addresses out like lines of text.
func surfaceMap(name string, state *scan.State) panel {
	size := float64(max(state.Size, 1))
	read := float64(state.Position) / size
	p := newPanel(fmt.Sprintf("%s: %.0f%% of %v read", name, math.Floor(100*read), units.Size(state.Size)),
		"address within the row (%)", "start of the row", 400)

	var done, left []plotter.XYs
	var labels []plot.Tick
	for row := range mapRows {
		y := -float64(row)
		strip := func(from, to float64) plotter.XYs {
			return plotter.XYs{{X: from, Y: y - 0.42}, {X: to, Y: y - 0.42}, {X: to, Y: y + 0.42}, {X: from, Y: y + 0.42}}
		}
		edge := 100 * min(max(read*mapRows-float64(row), 0), 1)
		done, left = append(done, strip(0, edge)), append(left, strip(edge, 100))
		labels = append(labels, plot.Tick{Value: y, Label: units.Size(state.Size / mapRows * int64(row)).String()})
	}
	places := map[scan.Kind]plotter.XYs{}
	for _, finding := range state.Known() {
		row, within := math.Modf(float64(finding.Offset) / size * mapRows)
		places[finding.Kind] = append(places[finding.Kind], plotter.XY{X: 100 * within, Y: -row})
	}
	doneArea, leftArea := &plotter.Polygon{XYs: done, Color: paleBlue}, &plotter.Polygon{XYs: left, Color: paleGrey}
	slow := dots(places[scan.Slow], draw.CircleGlyph{}, orange, 3.5)
	unreadable := dots(places[scan.Unreadable], draw.BoxGlyph{}, vermilion, 5)
	p.Add(doneArea, leftArea, slow, unreadable)

	p.Legend.Add(fmt.Sprintf("unreadable: %d", len(unreadable.XYs)), unreadable)
	p.Legend.Add(fmt.Sprintf("slow: %d", len(slow.XYs)), slow)
	p.Legend.Add("read", doneArea)
	p.Legend.Add("not read yet", leftArea)
	p.Legend.Padding = 4
	p.X.Min, p.X.Max = 0, 122 // room for the legend
	p.X.Tick.Marker = plot.ConstantTicks(ticks(10).Ticks(0, 100))
	p.Y.Tick.Marker = plot.ConstantTicks(labels)
	p.X.Color, p.Y.Color = color.Transparent, color.Transparent
	return p
}

func speed(state *scan.State) panel {
	p := newPanel("Speed of the scan", "address (% of the disk)", "throughput (MB/s)", 210)
	line := &plotter.Line{LineStyle: draw.LineStyle{Color: blue, Width: 1}}
	highest := 0.0
	for i, cell := range state.Map {
		if cell.Ms > 0 {
			rate := float64(cell.Bytes) / cell.Ms / 1000
			line.XYs = append(line.XYs, plotter.XY{X: 100 * (float64(i) + 0.5) / float64(len(state.Map)), Y: rate})
			highest = max(highest, rate)
		}
	}
	if len(line.XYs) > 0 {
		p.Add(line)
	}
	p.X.Min, p.X.Max, p.X.Tick.Marker = 0, 100, ticks(10)
	throughputAxis(p, highest)
	return p
}
