package advice

import (
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/report"
	"github.com/ssdcached/ssdcached/internal/base/reuse"
)

// tableDoublings is how far below the largest size the table starts, unless the knee is lower.
const tableDoublings = 9

// Page lays the advice out for people.
func (a *Advice) Page(subject string, notes []string) report.Page {
	knee := a.knee()
	footprint := formatSize(a.FootprintBytes)
	if a.truncated {
		footprint = "over " + footprint
	}
	page := report.Page{
		Title: "Cache size", Subject: subject, Summary: a.Recommendation,
		Facts: []report.Fact{
			{Label: "Requests", Value: report.Number.Format(float64(a.Requests)), Detail: fmt.Sprintf("in %s, %s writes",
				report.Seconds.Format(a.DurationSeconds), report.Share.Format(float64(a.Writes)/float64(a.Requests)))},
			{Label: "Data used", Value: footprint, Detail: "in sets of " + formatSize(a.SetBytes)},
			{Label: "Knee", Value: formatSize(a.KneeBytes), Detail: report.Share.Format(knee.Fixed.MissRatio) + " of requests miss there"},
			{Label: "Recommended", Value: formatSize(a.RecommendedBytes)},
		},
		Sections: []report.Section{a.missSection(), a.sleepSection(), a.tableSection()},
		Notes: append(slices.Clone(notes),
			"The curves are modelled for a plain LRU cache that starts empty and fetches one set for a miss."),
	}
	if len(a.Trials) > 0 {
		page.Sections = append(page.Sections, a.trialSection())
	}
	if a.Mirror != nil {
		page.Sections = append(page.Sections, a.Mirror.section())
	}
	return page
}

func seriesOf[T any](points []T, name string, color report.Color, value func(T) float64) report.Series {
	series := report.Series{Name: name, Color: color}
	for _, p := range points {
		series.Values = append(series.Values, value(p))
	}
	return series
}

func (a *Advice) curve(title string, unit report.Unit, series ...report.Series) report.Curve {
	return report.Curve{
		Title: title, XName: "cache size", X: report.Bytes, Y: unit, Doubling: true, Series: series,
		Points: seriesOf(a.Curve, "", "", func(p Point) float64 { return float64(p.SizeBytes) }).Values,
		Mark:   "knee: " + formatSize(a.KneeBytes), MarkAt: float64(a.KneeBytes),
	}
}

func (a *Advice) grown() string { return "data ×" + report.Number.Format(a.Growth) }

func (a *Advice) missSection() report.Section {
	return report.Section{
		Title: "Misses by cache size",
		Text:  "A read miss goes to the disk. A migration is a write that needs new room, and so pushes other data out.",
		Figures: []report.Figure{a.curve("Share that misses", report.Share,
			seriesOf(a.Curve, "all requests", report.Blue, func(p Point) float64 { return p.Fixed.MissRatio }),
			seriesOf(a.Curve, "all requests, "+a.grown(), report.PaleBlue, func(p Point) float64 { return p.Proportional.MissRatio }),
			seriesOf(a.Curve, "reads", report.Green, func(p Point) float64 { return p.Fixed.ReadMissRatio }),
			seriesOf(a.Curve, "writes (migrations)", report.Orange, func(p Point) float64 { return p.Fixed.MigrationRatio }),
		)},
	}
}

func (a *Advice) sleepSection() report.Section {
	return report.Section{
		Title: "Sleep by cache size",
		Text: fmt.Sprintf("The disk stops %.0f s after it was last needed, with no limit on spin-ups. Behind a small cache it may never stop, and so never spin up.",
			reuse.BreakEven.Seconds()),
		Figures: []report.Figure{
			a.curve("Time asleep", report.Share, seriesOf(a.Curve, "asleep", report.Green, func(p Point) float64 { return p.AsleepRatio })),
			a.curve("Spin-ups a day", report.Number, seriesOf(a.Curve, "spin-ups", report.Purple, func(p Point) float64 { return p.SpinUpsPerDay })),
		},
	}
}

func (a *Advice) tableSection() report.Section {
	table := report.Table{Header: []string{
		"cache", "read misses", "migrations", "misses", a.grown(), "spin-ups/day", "asleep", "load/s", "corrected",
	}}
	smallest := min(a.FootprintBytes>>tableDoublings, a.KneeBytes/2)
	for _, p := range a.Curve {
		if isPowerOfTwo(p.SizeBytes) && p.SizeBytes >= smallest || slices.Contains(a.asked, p.SizeBytes) {
			table.Rows = append(table.Rows, report.Row{Highlight: p.SizeBytes == a.KneeBytes, Cells: []string{
				formatSize(p.SizeBytes), report.Share.Format(p.Fixed.ReadMissRatio), report.Share.Format(p.Fixed.MigrationRatio),
				report.Share.Format(p.Fixed.MissRatio), report.Share.Format(p.Proportional.MissRatio),
				report.Number.Format(p.SpinUpsPerDay), report.Share.Format(p.AsleepRatio),
				report.Number.Format(p.Fixed.Load), report.Number.Format(p.Fixed.CorrectedLoad),
			}})
		}
	}
	return report.Section{
		Title: "A plain LRU cache in front of one disk (modelled)",
		Text: fmt.Sprintf("The load is the requests a second at which the misses keep the disk busy, at %.1f ms each. "+
			"The corrected load uses this workload's own seek distances.", a.AccessMs),
		Figures: []report.Figure{table},
	}
}

func (m *Mirror) section() report.Section {
	table := report.Table{Header: []string{"mirror", "holds", "migrations", "load/s", "corrected", "refilled: migrations", "load/s", "corrected"}}
	for _, p := range m.Curve {
		cells := []string{report.Share.Format(p.Share), formatSize(p.SizeBytes)}
		for _, r := range []Rates{p.Fixed, p.Proportional} {
			cells = append(cells, report.Share.Format(r.MigrationRatio), report.Number.Format(r.Load), report.Number.Format(r.CorrectedLoad))
		}
		table.Rows = append(table.Rows, report.Row{Cells: cells})
	}
	return report.Section{
		Title: fmt.Sprintf("A mirror in front of RAID5, on %d disks (modelled)", m.Disks),
		Text: fmt.Sprintf("Every write goes to a mirror that takes a share of each disk. Refilled means that data also fills the space "+
			"that a smaller mirror frees. An access takes %.1f ms and a parity update %.1f ms.", m.AccessMs, m.ReadModifyWriteMs),
		Figures: []report.Figure{
			report.Curve{
				Title: "Share of writes that cause a migration", XName: "the mirror's share of each disk", X: report.Share, Y: report.Share,
				Points: seriesOf(m.Curve, "", "", func(p MirrorPoint) float64 { return p.Share }).Values,
				Series: []report.Series{
					seriesOf(m.Curve, "same data", report.Orange, func(p MirrorPoint) float64 { return p.Fixed.MigrationRatio }),
					seriesOf(m.Curve, "refilled", report.PaleOrange, func(p MirrorPoint) float64 { return p.Proportional.MigrationRatio }),
				},
			},
			table,
		},
	}
}
