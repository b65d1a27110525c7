package main

import (
	"fmt"
	"image/color"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
)

// samples returns the figures for one cell, sorted.
func samples(results []result, suite, stack, job string) (values []float64) {
	for _, r := range results {
		if r.Suite == suite && r.Stack == stack && r.Job == job {
			values = append(values, r.Value)
		}
	}
	slices.Sort(values)
	return values
}

func median(sorted []float64) float64 {
	if len(sorted) == 0 {
		return 0
	}
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// cell gives the median and, as its spread, half of the range.
func cell(sorted []float64) string {
	if len(sorted) == 0 {
		return "-"
	}
	text := humanize.Comma(int64(math.Round(median(sorted))))
	if len(sorted) > 1 && median(sorted) > 0 {
		text += fmt.Sprintf(" ±%.0f%%", 50*(sorted[len(sorted)-1]-sorted[0])/median(sorted))
	}
	return text
}

func printTables(out io.Writer, results []result) {
	table := func(title string, s suite, jobs []string, suffix string) {
		var rows []string
		for _, stack := range s.stacks {
			row, rounds := []string{stack}, 0
			for _, job := range jobs {
				values := samples(results, s.name, stack, job+suffix)
				row, rounds = append(row, cell(values)), max(rounds, len(values))
			}
			if rounds > 0 {
				rows = append(rows, fmt.Sprintf("| %s | %d |\n", strings.Join(row, " | "), rounds))
			}
		}
		if len(rows) > 0 {
			fmt.Fprintf(out, "%s\n\n| stack | %s | rounds |\n|---|%s\n%s\n",
				title, strings.Join(jobs, " | "), strings.Repeat("--:|", len(jobs)+1), strings.Join(rows, ""))
		}
	}
	table("Requests a second:", suites[0], blockJobs, "")
	table("Operations a second:", suites[1], fileJobs, "")
	table("Operations a joule of the disk, modelled:", suites[1], fileJobs, "/J")
	table("Writes a second into a full cache, and the 99th percentile of hits in µs:", suites[2], []string{"full-write", "hit-p99-idle", "hit-p99-busy"}, "")
	table("Two idle minutes, in millionths of an emulated core and in writes and flushes:", suites[2], []string{"idle-cpu-first", "idle-cpu-second", "idle-writes"}, "")
	table("A full 2 TiB cache of a 16 TB disk; idle-cpu is in millionths of a core:", suites[3], []string{"init-ms", "start-ms", "start-MiB", "used-MiB", "idle-cpu"}, "")
	table("Webserver in turns with dm-cache, in thousandths of its operations a second:", suites[4], []string{"whole", "short", "filling", "filled"}, "")
}

var colours = []color.RGBA{{0xd9, 0x5f, 0x02, 0xff}, {0x9e, 0xca, 0xe1, 0xff}, {0x42, 0x92, 0xc6, 0xff}, {0xbd, 0xbd, 0xbd, 0xff}, {0x73, 0x73, 0x73, 0xff}}

// drawChart draws each cache's block jobs as a share of the bare SSD's, if there are any.
func drawChart(path string, results []result) error {
	block := suites[0]
	if len(samples(results, block.name, "ssd", blockJobs[0])) == 0 {
		return nil
	}
	p := plot.New()
	p.Title.Text, p.Y.Label.Text = "Requests a second in an emulated guest, as a share of the bare SSD's", "share of the bare SSD"
	p.Add(plotter.NewGrid())
	for i, stack := range block.stacks[1:] {
		var shares plotter.Values
		for _, job := range blockJobs {
			shares = append(shares, median(samples(results, block.name, stack, job))/median(samples(results, block.name, "ssd", job)))
		}
		bars, err := plotter.NewBarChart(shares, vg.Points(14))
		if err != nil {
			return err
		}
		bars.Color, bars.LineStyle.Width, bars.Offset = colours[i], 0, vg.Points(15*float64(i-2))
		p.Add(bars)
		p.Legend.Add(stack, bars)
	}
	p.NominalX(blockJobs...)
	p.Legend.Top, p.X.Min, p.X.Max = true, -0.3, float64(len(blockJobs))+0.3
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return p.Save(9*vg.Inch, 3.6*vg.Inch, path)
}
