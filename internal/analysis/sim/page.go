package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/report"
	"github.com/ssdcached/ssdcached/internal/base/units"
)

type contender struct {
	name, detail string
	color        report.Color
	cached       bool
	Outcome
}

func (r *Result) contenders() []contender {
	b := r.Baselines
	return []contender{
		{"ssdcached", "this simulation", report.Blue, true, r.Outcome},
		{"always-on", "never sleeps", report.Grey, false, b.AlwaysOn},
		{"hd-idle", "no cache, 10 min timer", report.Purple, false, b.HDIdle},
		{"paper", "write-back, 10 s timer", report.Orange, true, b.Paper},
		{"optimum", "1 MiB fills, foresight", report.Green, true, b.Optimum},
	}
}

func (r *Result) shareOfAlwaysOn(o Outcome) float64 {
	if r.Baselines.AlwaysOn.Joules == 0 {
		return 1
	}
	return o.KWhPerYear / r.Baselines.AlwaysOn.KWhPerYear
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func milliseconds(ms float64) string {
	if ms >= 100 {
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.3g ms", ms)
}

// Page lays out the result for people.
func (r *Result) Page(traceName string, config Config) report.Page {
	length, drive := seconds(r.DurationSeconds), config.Drive
	page := report.Page{
		Title:    "What would the cache save?",
		Subject:  fmt.Sprintf("%s: %s requests in %v", traceName, report.Number.Format(float64(r.Requests)), units.Duration(length)),
		Summary:  r.summary(config),
		Facts:    r.facts(config),
		Sections: []report.Section{r.energySection(config)},
		Notes: []string{
			fmt.Sprintf("All figures are modelled. The %s drive draws %.3g W at work, %.3g W idle and %.3g W in standby, and a spin-up costs %g J.",
				drive.Name, drive.ActiveWatts, drive.IdleWatts, drive.StandbyWatts, drive.SpinUpJoules),
			fmt.Sprintf("The SSD draws %.3g W idle (--ssd-watts) and %g W more at work. The cache starts empty. Only ssdcached pays for the data that it moves.",
				config.SSDWatts, ssdWorkingWatts),
		},
	}
	if length > 0 {
		page.Sections = append(page.Sections, r.timelineSection(length))
	}
	if r.Placements != nil {
		page.Sections = append(page.Sections, r.Placements.section(config))
	}
	return page
}

func (r *Result) facts(config Config) []report.Fact {
	hits := report.Fact{Label: "Read hits", Value: percent(r.ReadHitRatio), Detail: fmt.Sprintf("%d of %d", r.ReadHits, r.Reads)}
	if r.Reads == 0 {
		hits.Value, hits.Detail = "none", "the trace has no reads"
	}
	var reasons []string
	for _, reason := range slices.Sorted(maps.Keys(r.Wakes)) {
		reasons = append(reasons, fmt.Sprintf("%d %s", r.Wakes[reason], reason))
	}
	wear := fmt.Sprintf("%v of it fills", units.Size(r.FilledBytes))
	if r.DurationSeconds > 0 {
		wear += fmt.Sprintf("; %.2f cache sizes a day", float64(r.SSDWrittenBytes)/float64(config.CacheSize)/r.DurationSeconds*86400)
	}
	latency := "99th percentile " + milliseconds(r.P99)
	if config.Drive.Mechanics == nil {
		latency += "; this drive has no seek time"
	}
	amount, relation := moreOrLess(r.Saving.AgainstHDIdle)
	return []report.Fact{
		{Label: "Against a timer", Value: amount + " " + relation, Detail: fmt.Sprintf("a year, with the SSD's %.1f kWh", r.Saving.SSDKWh)},
		{Label: "Spin-ups", Value: fmt.Sprintf("%.1f a day", r.Saving.SpinUpsPerDay), Detail: strings.Join(reasons, ", ")},
		hits,
		{Label: "Written to the SSD", Value: units.Size(r.SSDWrittenBytes).String(), Detail: wear},
		{Label: "Mean latency", Value: milliseconds(r.Mean), Detail: latency},
	}
}

func (r *Result) energySection(config Config) report.Section {
	bars := report.Bars{Title: "A year's energy, SSD included, as a share of a disk that never sleeps", Unit: report.Share}
	table := report.Table{Header: []string{"Policy", "Disk energy", "Asleep", "Spin-ups", "A day", "kWh a year", "With SSD"}}
	for i, c := range r.contenders() {
		disk, ssd, perDay := c.KWhPerYear, 0.0, c.SpinUpsPerDay
		if i == 0 {
			disk, ssd, perDay = r.Saving.DiskKWh, r.Saving.SSDKWh, r.Saving.SpinUpsPerDay
		} else if c.cached && r.DurationSeconds > 0 {
			ssd = config.SSDWatts * kWhPerWattYear
		}
		share := r.shareOfAlwaysOn(Outcome{KWhPerYear: disk + ssd})
		bars.Bars = append(bars.Bars, report.Bar{Name: c.name, Value: share, Text: percent(share), Color: c.color})
		table.Rows = append(table.Rows, report.Row{Highlight: i == 0, Cells: []string{
			fmt.Sprintf("%s (%s)", c.name, c.detail), percent(r.shareOfAlwaysOn(c.Outcome)), percent(c.StandbySeconds / max(r.DurationSeconds, 1e-9)),
			fmt.Sprint(c.SpinUps), fmt.Sprintf("%.1f", perDay), fmt.Sprintf("%.1f", disk), fmt.Sprintf("%.1f", disk+ssd),
		}})
	}
	return report.Section{
		Title:   "Energy beside the baselines",
		Text:    "The optimum knows when each request will come, but does not fetch ahead. Only ssdcached has a limit on spin-ups.",
		Figures: []report.Figure{bars, table},
	}
}

func (r *Result) timelineSection(length time.Duration) report.Section {
	const standby, spinning, working, starting = 0, 1, 2, 3
	timeline := report.Timeline{Title: "The disk's state", Duration: length, States: []report.State{
		standby: {Name: "standby", Color: report.Grey}, spinning: {Name: "spinning", Color: report.PaleBlue},
		working: {Name: "moving data", Color: report.Blue}, starting: {Name: "spin-up", Color: report.Red},
	}}
	const pooled = 16 // slices to a point of the curve
	power := report.Curve{Title: "The disk's mean power, in watts", XName: "time", X: report.Seconds}
	width := length / timelineSlices
	for i := 0; i < timelineSlices; i += pooled {
		power.Points = append(power.Points, (width * time.Duration(i+pooled/2)).Seconds())
	}
	for _, c := range r.contenders() {
		lane := report.Lane{Name: c.name, Detail: fmt.Sprintf("%d spin-ups", c.SpinUps)}
		watts := make([]float64, len(power.Points))
		for i, s := range c.timeline {
			watts[i/pooled] += s.joules / r.DurationSeconds * timelineSlices / pooled
			start := width * time.Duration(i)
			if s.spinUps > 0 {
				lane.Spans = append(lane.Spans, report.Span{Start: start, End: start + width, State: starting})
				continue
			}
			up := max(width-s.asleep, 0)
			busy := min(s.busy, up)
			lane.Spans = append(lane.Spans, report.Span{Start: start, End: start + busy, State: working}, report.Span{Start: start + busy, End: start + up, State: spinning})
		}
		timeline.Lanes = append(timeline.Lanes, lane)
		power.Series = append(power.Series, report.Series{Name: c.name, Color: c.color, Values: watts})
	}
	return report.Section{Title: "Power over time", Figures: []report.Figure{timeline, power}}
}

func (p *Placements) section(config Config) report.Section {
	source := "modelled"
	if p.Measured {
		source = "the trace's own"
	}
	table := report.Table{
		Title:  fmt.Sprintf("Mean response time with %d extents on the SSD (disk latencies are %s)", p.Extents, source),
		Header: []string{"Placement", "Same epoch", "Next epoch"},
	}
	for _, score := range p.Scores {
		next := milliseconds(score.NextEpoch)
		if p.Epochs < 2 {
			next = "no second epoch"
		}
		table.Rows = append(table.Rows, report.Row{
			Cells: []string{string(score.Method), milliseconds(score.SameEpoch), next}, Highlight: score.Method == config.Placement,
		})
	}
	return report.Section{
		Title: "Placements compared",
		Text: "Here the SSD is a tier: each 30-minute epoch it is given whole extents of 64 MiB, on which requests take no time. " +
			"A placement is scored on the epoch that it was chosen from, and on the next, which is all that a running system can do.",
		Figures: []report.Figure{table},
	}
}
