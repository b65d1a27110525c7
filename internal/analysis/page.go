package analysis

import (
	"fmt"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/report"
)

// plotColumns is the most columns that a plot of chunks gets. Beyond it, neighbours share one.
const plotColumns = 300

var (
	classSeries = []report.Series{
		{Name: "read after read", Color: report.Blue}, {Name: "read after write", Color: report.Green}, {Name: "first read", Color: report.PaleBlue},
		{Name: "write after read", Color: report.Purple}, {Name: "write after write", Color: report.Orange}, {Name: "first write", Color: report.PaleOrange},
	}
	runSeries = []report.Series{
		{Name: "to 16 KiB", Color: report.Red}, {Name: "to 64 KiB", Color: report.Orange}, {Name: "to 256 KiB", Color: report.PaleOrange},
		{Name: "to 1 MiB", Color: report.PaleBlue}, {Name: "longer", Color: report.Blue},
	}
	verdictSeries = []report.Series{
		{Name: "sequential, read again", Color: report.Blue}, {Name: "sequential, not read again", Color: report.PaleBlue},
		{Name: "random, read again", Color: report.Orange}, {Name: "random, not read again", Color: report.PaleOrange},
	}
)

func count(n int64) string { return report.Number.Format(float64(n)) }
func size(n int64) string  { return report.Bytes.Format(float64(n)) }

func share[T int64 | float64](part, whole T) string {
	if whole == 0 {
		return report.Share.Format(0)
	}
	return report.Share.Format(float64(part) / float64(whole))
}

// Page lays the result out for people.
func (r *Result) Page(subject string, notes []string) report.Page {
	return report.Page{
		Title: "Access patterns", Subject: subject, Summary: r.summary(), Notes: notes,
		Facts: []report.Fact{
			{Label: "Requests", Value: count(r.Requests), Detail: fmt.Sprintf("in %s, %s format", report.Seconds.Format(r.DurationSeconds), r.Format)},
			{Label: "Read", Value: size(r.ReadBytes), Detail: count(r.Reads) + " requests"},
			{Label: "Written", Value: size(r.WriteBytes), Detail: count(r.Writes) + " requests"},
			{Label: "Working set", Value: size(r.WorkingSetBytes), Detail: size(r.FootprintBytes) + " in 1 MiB sets"},
			{Label: "Sequential", Value: share(r.RunBytes.sequential(), r.RunBytes.total()), Detail: "of the bytes"},
		},
		Sections: []report.Section{r.localitySection(), r.reuseSection(), r.verdictSection(), r.timeSection(), r.gapSection()},
	}
}

func (r *Result) summary() string {
	text := fmt.Sprintf("%s of the requests are in stretches that are %s: read-ahead %s, priority %s.", share(r.commonest().Requests, r.Requests),
		verdictSeries[slices.Index(verdicts[:], r.Verdict)].Name, r.Verdict.ReadAhead, r.Verdict.Priority)
	idle, betweenReads := r.IdleGaps.secondsFrom(time.Minute), r.ReadGaps.secondsFrom(time.Minute)
	if betweenReads == 0 {
		return text + " Reads never pause for a minute, so the disk can sleep only if a cache serves them."
	}
	return text + fmt.Sprintf(" Pauses of a minute or more make up %s of the time, and %s once a cache absorbs the writes.",
		share(idle, r.DurationSeconds), share(betweenReads, r.DurationSeconds))
}

// overChunks plots each chunk's values as shares of their sum.
func (r *Result) overChunks(title string, series []report.Series, values func(*Chunk) []int64) report.Stacked {
	plot := report.Stacked{
		Title: title, XName: "requests, in time order", Y: report.Share, Edges: []float64{0}, Series: slices.Clone(series),
	}
	var requests int64
	for group := range slices.Chunk(r.Chunks, (len(r.Chunks)+plotColumns-1)/plotColumns) {
		sums, total := make([]int64, len(series)), int64(0)
		for i := range group {
			requests += group[i].Requests
			for j, value := range values(&group[i]) {
				sums[j] += value
				total += value
			}
		}
		plot.Edges = append(plot.Edges, float64(requests))
		plot.Names = append(plot.Names, "from "+report.Seconds.Format(group[0].StartSeconds))
		for j, sum := range sums {
			plot.Series[j].Values = append(plot.Series[j].Values, float64(sum)/float64(total))
		}
	}
	return plot
}

func (r *Result) localitySection() report.Section {
	return report.Section{
		Title: "Locality",
		Text: fmt.Sprintf("In each chunk of %s requests, those within %s of each other merge into runs. "+
			"A chunk is random when half or more of its bytes are in runs up to 256 KiB.", count(r.ChunkRequests), size(r.MergeGapBytes)),
		Figures: []report.Figure{r.overChunks("Bytes by length of run", runSeries, func(c *Chunk) []int64 { return c.RunBytes.list() })},
	}
}

func (r *Result) reuseSection() report.Section {
	table := report.Table{Header: []string{"class", "requests", "share"}}
	for i, n := range r.Classes.list() {
		table.Rows = append(table.Rows, report.Row{Cells: []string{classSeries[i].Name, count(n), share(n, r.Requests)}})
	}
	return report.Section{
		Title:   "Reuse",
		Text:    "Each request is classed by the most recent earlier one that shares a sector with it.",
		Figures: []report.Figure{r.overChunks("Requests by class", classSeries, func(c *Chunk) []int64 { return c.Classes.list() }), table},
	}
}

func (r *Result) verdictSection() report.Section {
	strip := r.overChunks("Verdict", verdictSeries, func(c *Chunk) []int64 {
		values := make([]int64, len(verdicts))
		values[slices.Index(verdicts[:], c.Verdict)] = c.Requests
		return values
	})
	strip.Short = true
	table := report.Table{Header: []string{"pattern", "read-ahead", "priority", "chunks", "share"}}
	for i, v := range r.Verdicts {
		table.Rows = append(table.Rows, report.Row{
			Cells:     []string{verdictSeries[i].Name, v.ReadAhead, v.Priority, count(v.Chunks), share(v.Requests, r.Requests)},
			Highlight: v.Verdict == r.Verdict,
		})
	}
	return report.Section{
		Title:   "Verdicts",
		Text:    "Read-ahead pays in sequential chunks. Data deserves to stay in the cache where reads come back to it.",
		Figures: []report.Figure{strip, table},
	}
}

func (r *Result) timeSection() report.Section {
	const axis = "time since the first request"
	width := r.plottedSeconds() / timeSlices
	edges := []float64{0}
	var read, written []float64
	workingSet, footprint := []float64{0}, []float64{0}
	for i, slice := range r.slices {
		edges = append(edges, float64(i+1)*width)
		read, written = append(read, float64(slice.bytes[0])), append(written, float64(slice.bytes[1]))
		workingSet = append(workingSet, max(workingSet[i], float64(slice.workingSet)))
		footprint = append(footprint, max(footprint[i], float64(slice.footprint)))
	}
	return report.Section{
		Title: "Over time",
		Text:  "A working set that still climbs at the end means that a longer trace would need a larger cache.",
		Figures: []report.Figure{
			report.Stacked{
				Title: "Bytes moved in each " + report.Seconds.Format(width), XName: axis, X: report.Seconds, Y: report.Bytes, Edges: edges,
				Series: []report.Series{{Name: "read", Color: report.Blue, Values: read}, {Name: "written", Color: report.Orange, Values: written}},
			},
			report.Curve{
				Title: "Working set so far", XName: axis, X: report.Seconds, Y: report.Bytes, Points: edges,
				Series: []report.Series{
					{Name: "in sectors", Color: report.Green, Values: workingSet}, {Name: "in 1 MiB sets", Color: report.Purple, Values: footprint},
				},
			},
		},
	}
}

func (r *Result) gapSection() report.Section {
	table := report.Table{Header: []string{"length", "between requests", "share of time", "between reads", "share of time"}}
	for i, all := range r.IdleGaps.Classes {
		name := report.Seconds.Format(all.FromSeconds) + " or more"
		if i+1 < len(gapLimits) {
			name = report.Seconds.Format(all.FromSeconds) + " to " + report.Seconds.Format(gapLimits[i+1].Seconds())
		}
		reads := r.ReadGaps.Classes[i]
		table.Rows = append(table.Rows, report.Row{Cells: []string{
			name, count(all.Count), share(all.Seconds, r.DurationSeconds), count(reads.Count), share(reads.Seconds, r.DurationSeconds),
		}})
	}
	table.Rows = append(table.Rows, report.Row{Cells: []string{
		"longest", report.Seconds.Format(r.IdleGaps.LongestSeconds), "", report.Seconds.Format(r.ReadGaps.LongestSeconds), "",
	}})
	return report.Section{
		Title:   "Idle gaps",
		Text:    "Stopping a disk pays in a gap of about a minute or more. With a cache that absorbs writes, only reads end a gap.",
		Figures: []report.Figure{table},
	}
}
