// Package chart draws a drive's model and a scan's surface map, as SVG or PNG.
package chart

import (
	"bytes"
	"fmt"
	"image/color"
	"os"
	"path/filepath"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	width  vg.Length = 720
	margin vg.Length = 10
)

// Colours that stay apart for the colour-blind.
var (
	blue      = color.RGBA{0, 114, 178, 255}
	paleBlue  = color.RGBA{222, 237, 248, 255}
	orange    = color.RGBA{230, 159, 0, 255}
	vermilion = color.RGBA{200, 55, 0, 255}
	paleGrey  = color.RGBA{228, 228, 228, 255}
)

// panel is one plot of a stack.
type panel struct {
	*plot.Plot
	height vg.Length
}

func newPanel(title, x, y string, height vg.Length) panel {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Title.Padding = 8
	for _, style := range []*text.Style{
		&p.Title.TextStyle, &p.X.Label.TextStyle, &p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label, &p.Legend.TextStyle,
	} {
		style.Font.Variant = "Sans"
	}
	p.Legend.Top = true
	return panel{p, height}
}

func dots(points plotter.XYs, shape draw.GlyphDrawer, shade color.Color, radius vg.Length) *plotter.Scatter {
	return &plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: shade, Radius: radius, Shape: shape}}
}

// CheckPath returns an error unless a plot can be saved at path, so that no long measurement is lost to a typo.
func CheckPath(path string) error {
	if extension := strings.ToLower(filepath.Ext(path)); extension != ".svg" && extension != ".png" {
		return fmt.Errorf("%s must end in .svg or .png", path)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	if info, err := os.Stat(filepath.Dir(path)); err != nil || !info.IsDir() {
		return fmt.Errorf("there is no directory %s", filepath.Dir(path))
	}
	return nil
}

func save(path string, panels ...panel) error {
	if err := CheckPath(path); err != nil {
		return err
	}
	var height vg.Length
	for _, p := range panels {
		height += p.height
	}
	var canvas vg.CanvasWriterTo
	if strings.EqualFold(filepath.Ext(path), ".png") {
		canvas = vgimg.PngCanvas{Canvas: vgimg.NewWith(vgimg.UseWH(width, height), vgimg.UseDPI(108))}
	} else {
		canvas = vgsvg.New(width, height)
	}
	page := draw.New(canvas)
	page.SetColor(color.White)
	page.Fill(page.Path())
	var above vg.Length
	for _, p := range panels {
		p.Draw(draw.Crop(page, margin, -2*margin, height-above-p.height+margin, -above-margin))
		above += p.height
	}
	var file bytes.Buffer
	if _, err := canvas.WriteTo(&file); err != nil {
		return err
	}
	return os.WriteFile(path, file.Bytes(), 0o644)
}

// ticks labels every step from 0 to the axis's end.
func ticks(step float64) plot.Ticker {
	return plot.TickerFunc(func(_, end float64) (marks []plot.Tick) {
		for i := 0.0; i*step <= end*1.0001; i++ {
			marks = append(marks, plot.Tick{Value: i * step, Label: fmt.Sprintf("%.4g", i*step)})
		}
		return marks
	})
}
