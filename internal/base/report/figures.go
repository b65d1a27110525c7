package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// Series is one named row of values.
type Series struct {
	Name   string
	Color  Color
	Values []float64
}

func (s Series) at(i int) float64 {
	if i >= len(s.Values) {
		return 0
	}
	return finite(s.Values[i])
}

// Stacked piles series on one another, in columns. Keep to a few hundred columns.
type Stacked struct {
	Title  string
	XName  string
	X, Y   Unit
	Edges  []float64 // rising; column i runs from Edges[i] to Edges[i+1]
	Names  []string  // optional, for each column's tooltip
	Series []Series
	Short  bool // a low strip, where only the colors matter
}

func (s Stacked) draw() view {
	v := view{Title: s.Title, Legend: s.Series, Height: 230}
	if len(s.Edges) < 2 {
		return v
	}
	top := 0.0
	for i := range s.Edges[1:] {
		sum := 0.0
		for _, series := range s.Series {
			sum += series.at(i)
		}
		top = max(top, sum)
	}
	var y scale
	if s.Short {
		v.Height = axisHeight + 40
		y = scale{0, top, v.Height - axisHeight, 4}
	} else {
		y = v.valueAxis(s.Y, top)
	}
	x := scale{s.Edges[0], s.Edges[len(s.Edges)-1], axisWidth, canvasWidth - rightMargin}
	edges := make([]float64, len(s.Edges))
	for i, edge := range s.Edges {
		edges[i] = x.at(edge)
	}
	v.stack(edges, s.Series, y)
	v.bottomAxis(s.X, x, s.XName)
	for i := range edges[1:] {
		name := s.X.Format(s.Edges[i]) + " to " + s.X.Format(s.Edges[i+1])
		if i < len(s.Names) {
			name = s.Names[i]
		}
		v.path("hover", box(edges[i], y.to, edges[i+1], y.from), readout(name, s.Series, i, s.Y))
	}
	return v
}

// Curve draws series as lines over Points, and can mark one point, such as a knee.
type Curve struct {
	Title    string
	XName    string
	X, Y     Unit
	Points   []float64 // rising
	Doubling bool      // each doubling along x takes the same room; Points are positive
	Series   []Series
	Mark     string  // the marked point's label; empty for none
	MarkAt   float64 // one of Points
}

func (c Curve) draw() view {
	v := view{Title: c.Title, Legend: c.Series, Height: 280}
	if len(c.Points) == 0 {
		return v
	}
	top := 0.0
	for _, series := range c.Series {
		for i := range c.Points {
			top = max(top, series.at(i))
		}
	}
	y := v.valueAxis(c.Y, top)
	xs := c.drawBottom(&v)
	for _, series := range slices.Backward(c.Series) { // the first ends up on top
		var line, dots strings.Builder
		for i, x := range xs {
			fmt.Fprintf(&line, "L%.1f %.1f", x, y.at(series.at(i)))
			if len(xs) <= 40 {
				dots.WriteString(dot(x, y.at(series.at(i)), 3))
			}
		}
		v.path("line "+string(series.Color), "M"+line.String()[1:], "")
		v.path("fill "+string(series.Color), dots.String(), "")
	}
	if i := slices.Index(c.Points, c.MarkAt); i >= 0 && c.Mark != "" && len(c.Series) > 0 {
		v.path("mark", segment(xs[i], y.from, xs[i], y.to), "")
		v.path("ring", dot(xs[i], y.at(c.Series[0].at(i)), 6), "")
		if xs[i] < canvasWidth*0.7 {
			v.label(xs[i]+10, y.to+16, "strong", c.Mark)
		} else {
			v.label(xs[i]-10, y.to+16, "strong end", c.Mark)
		}
	}
	for i, x := range xs {
		left, right := (xs[max(i-1, 0)]+x)/2, (xs[min(i+1, len(xs)-1)]+x)/2
		v.path("hover", box(left, y.to, right, y.from), readout(c.X.Format(c.Points[i]), c.Series, i, c.Y))
	}
	return v
}

// drawBottom draws the x axis, and returns where each point falls.
func (c Curve) drawBottom(v *view) (xs []float64) {
	place := finite
	if c.Doubling {
		place = func(value float64) float64 { return finite(math.Log2(value)) }
	}
	x := scale{place(c.Points[0]), place(c.Points[len(c.Points)-1]), axisWidth, canvasWidth - rightMargin}
	for _, point := range c.Points {
		xs = append(xs, x.at(place(point)))
	}
	if !c.Doubling {
		v.bottomAxis(c.X, x, c.XName)
		return xs
	}
	for power := math.Ceil(x.low); power <= x.high; power += max(1, math.Ceil((x.high-x.low)/12)) {
		v.tick(x.at(power), c.X.Format(math.Exp2(power)))
	}
	v.baseline(x, c.XName)
	return xs
}

// Timeline shows which state each of several things was in, over the same stretch of time.
// Where states change faster than the page can show, each gets its share of the height.
type Timeline struct {
	Title    string
	Duration time.Duration
	States   []State // time that no span covers is in the first
	Lanes    []Lane
}

// State is a state's name and color.
type State struct {
	Name  string
	Color Color
}

// Lane is one row of a Timeline.
type Lane struct {
	Name, Detail string
	Spans        []Span // any number, not overlapping
}

// Span is a stretch of time in one state.
type Span struct {
	Start, End time.Duration
	State      int // an index into States
}

const timelineColumns = 746 // one unit of the canvas each

func (t Timeline) draw() view {
	const laneHeight, laneGap = 34.0, 12.0
	v := view{Title: t.Title, Height: float64(len(t.Lanes))*(laneHeight+laneGap) + axisHeight}
	if len(t.States) == 0 {
		return v
	}
	x := scale{0, t.Duration.Seconds(), labelWidth, canvasWidth - rightMargin}
	edges := make([]float64, timelineColumns+1)
	for i := range edges {
		edges[i] = x.from + (x.to-x.from)*float64(i)/timelineColumns
	}
	for row, lane := range t.Lanes {
		top := float64(row)*(laneHeight+laneGap) + 4
		shares := t.shares(lane)
		v.Legend = shares
		v.path("fill "+string(shares[0].Color), box(x.from, top, x.to, top+laneHeight), "")
		v.stack(edges, shares[1:], scale{0, 1, top + laneHeight, top})
		v.label(0, top+14, "strong", lane.Name)
		v.label(0, top+30, "", lane.Detail)
	}
	v.bottomAxis(Seconds, x, "time since the first request")
	return v
}

// shares returns how much of each column the lane spent in each state.
func (t Timeline) shares(lane Lane) []Series {
	series := make([]Series, len(t.States))
	for i, state := range t.States {
		series[i] = Series{state.Name, state.Color, make([]float64, timelineColumns)}
	}
	column := func(at time.Duration) float64 {
		return timelineColumns * min(max(float64(at)/float64(max(t.Duration, 1)), 0), 1)
	}
	for _, span := range lane.Spans {
		if span.State <= 0 || span.State >= len(series) {
			continue
		}
		start, end := column(span.Start), column(span.End)
		for i := math.Floor(start); i < end; i++ {
			series[span.State].Values[int(i)] += min(end, i+1) - max(start, i)
		}
	}
	// A ten-second wake in a week must still be seen.
	const leastVisible = 0.12
	for i := range timelineColumns {
		sum := 0.0
		for _, s := range series {
			if s.Values[i] > 1e-9 {
				s.Values[i] = max(s.Values[i], leastVisible)
			}
			sum += s.Values[i]
		}
		for _, s := range series {
			s.Values[i] /= max(sum, 1)
		}
	}
	return series
}

// Bars compares a few values.
type Bars struct {
	Title string
	Unit  Unit
	Bars  []Bar
}

// Bar is one of Bars.
type Bar struct {
	Name  string
	Value float64
	Text  string // beside the bar; the value if empty
	Color Color
}

func (b Bars) draw() view {
	const pitch, textRoom = 28.0, 220.0
	v := view{Title: b.Title, Height: float64(len(b.Bars)) * pitch}
	x := scale{0, math.SmallestNonzeroFloat64, labelWidth, canvasWidth - textRoom}
	for _, bar := range b.Bars {
		x.high = max(x.high, finite(bar.Value))
	}
	for i, bar := range b.Bars {
		top, end := float64(i)*pitch+4, max(x.at(bar.Value), x.from+1)
		if bar.Text == "" {
			bar.Text = b.Unit.Format(bar.Value)
		}
		v.label(0, top+14, "strong", bar.Name)
		v.path("fill "+string(bar.Color), box(x.from, top, end, top+pitch-8), "")
		v.label(end+8, top+14, "", bar.Text)
	}
	return v
}

// Table is rows of text. The first column is set left and the others right.
type Table struct {
	Title  string
	Header []string
	Rows   []Row
}

// Row is one row of a Table.
type Row struct {
	Cells     []string
	Highlight bool
}

func (t Table) draw() view { return view{Title: t.Title, Table: &t} }
