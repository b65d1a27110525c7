package page

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

const (
	daysShown = 7
	// cellsPerDay bounds a day's drawing, however many wakes it had. page.html has it in the viewBox.
	cellsPerDay = 480
)

// power is what a cell shows. Of two in one cell the later in this list wins, so that a short wake can be seen.
type power byte

const (
	unknown power = iota
	future
	asleep
	spinning
)

var powerNames = [...]string{unknown: "unknown", asleep: "asleep", spinning: "spinning"}

// span is a time for which the power state is known.
type span struct {
	from, to time.Time
	power    power
}

// week is a disk's last days, of which today is the last.
type week struct {
	Days    []day
	Summary string
	Wakes   int
	Reasons []reason
}

// day has an SVG path for each state. What none of them covers is unknown.
type day struct {
	Name, Summary            string
	Asleep, Spinning, Future string
	Wakes                    int
}

type reason struct {
	Name, Meaning string
	Count         int
	Percent       float64 // of the most common one's count
}

var meanings = map[string]string{
	"read-miss": "a read that was not cached", "write": "a write to the disk", "flush": "a flush of such a write",
	"cache-full": "making room on the SSD", "dirty-age": "data reached max-dirty-age", "group": "another disk's write-back",
	"unmount": "write-back after an unmount", "header": "a new partition table or header", "verify": "the check on connecting",
	spindown.ReasonOutside: "another program",
}

func weekStart(now time.Time) time.Time { return midnight(now, 1-daysShown) }

func midnight(now time.Time, daysLater int) time.Time {
	return time.Date(now.Year(), now.Month(), now.Day()+daysLater, 0, 0, 0, 0, now.Location())
}

func newWeek(wakes []wake, present control.Power, now time.Time) (w week) {
	spans, start := spansOf(wakes, present, now), weekStart(now)
	for i := 1 - daysShown; i <= 0; i++ {
		from, to := midnight(now, i), midnight(now, i+1)
		d := drawDay(spans, from, to, now)
		d.Name, d.Summary, d.Wakes = from.Format("Mon 2"), summarize(spans, from, earlier(to, now)), len(between(wakes, from, to))
		w.Days, w.Wakes = append(w.Days, d), w.Wakes+d.Wakes
	}
	w.Summary, w.Reasons = summarize(spans, start, now), byReason(between(wakes, start, midnight(now, 1)))
	return w
}

// spansOf returns spans in order that do not overlap, even if the clock was set back. It never fills a gap:
// the daemon may have been stopped then, or the disk away.
func spansOf(wakes []wake, present control.Power, now time.Time) (spans []span) {
	var end time.Time
	add := func(from, to time.Time, p power) {
		if from, to = later(from, end), earlier(to, now); to.After(from) {
			spans, end = append(spans, span{from, to, p}), to
		}
	}
	for _, w := range wakes {
		if w.at.After(now) {
			break
		}
		add(w.at.Add(-w.asleep), w.at, asleep)
		add(w.at, w.at.Add(max(w.awake, time.Second)), spinning) // it did spin up, even if its stop is not on record
	}
	switch {
	case present.Since.IsZero():
	case present.State == spindown.Standby.String():
		add(present.Since, now, asleep)
	default:
		add(present.Since, now, spinning)
	}
	return spans
}

func drawDay(spans []span, from, to, now time.Time) day {
	var cells [cellsPerDay]power
	cellAt := func(t time.Time) int { return int(t.Sub(from) * cellsPerDay / to.Sub(from)) }
	for _, s := range append(slices.Clip(spans), span{now, to, future}) {
		if first, end := later(s.from, from), earlier(s.to, to); end.After(first) {
			for i := cellAt(first); i <= cellAt(end.Add(-1)); i++ {
				cells[i] = max(cells[i], s.power)
			}
		}
	}
	var paths [spinning + 1]strings.Builder
	for first, end := 0, 0; first < len(cells); first = end {
		for end < len(cells) && cells[end] == cells[first] {
			end++
		}
		fmt.Fprintf(&paths[cells[first]], "M%d 0H%dV1H%[1]dZ", first, end)
	}
	return day{Asleep: paths[asleep].String(), Spinning: paths[spinning].String(), Future: paths[future].String()}
}

// summarize gives the share of each state between two times.
func summarize(spans []span, from, to time.Time) string {
	var spent [spinning + 1]time.Duration
	for _, s := range spans {
		spent[s.power] += max(0, earlier(s.to, to).Sub(later(s.from, from)))
	}
	whole := to.Sub(from)
	spent[unknown] = whole - spent[asleep] - spent[spinning]
	var parts []string
	for _, p := range []power{asleep, spinning, unknown} {
		if share := float64(spent[p]) / float64(max(whole, 1)); share >= 0.005 {
			parts = append(parts, fmt.Sprintf("%.0f%% %s", 100*share, powerNames[p]))
		}
	}
	return strings.Join(parts, ", ")
}

func between(wakes []wake, from, to time.Time) []wake {
	return slices.DeleteFunc(slices.Clone(wakes), func(w wake) bool { return w.at.Before(from) || !w.at.Before(to) })
}

func byReason(wakes []wake) (reasons []reason) {
	counts, most := map[string]int{}, 0
	for _, w := range wakes {
		counts[w.reason]++
		most = max(most, counts[w.reason])
	}
	for name, count := range counts {
		reasons = append(reasons, reason{name, meanings[name], count, percent(float64(count), float64(most))})
	}
	slices.SortFunc(reasons, func(a, b reason) int { return cmp.Or(b.Count-a.Count, strings.Compare(a.Name, b.Name)) })
	return reasons
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
