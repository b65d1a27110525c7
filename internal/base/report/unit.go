package report

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

// Unit says what a chart's numbers are, and so how they are written and where the ticks fall.
type Unit int

// The units.
const (
	Number Unit = iota
	Share       // from 0 to 1, shown in percent
	Bytes
	Seconds
)

// Format writes a value for people to read.
func (u Unit) Format(value float64) string {
	switch {
	case math.IsNaN(value) || math.IsInf(value, 0):
		return "–"
	case u == Share && value > 0 && value < 0.0005:
		return "<0.1%"
	case u == Share:
		return strings.TrimSuffix(strconv.FormatFloat(100*value, 'f', 1, 64), ".0") + "%"
	case value == 0:
		return "0"
	case u == Bytes:
		return strings.Replace(units.Size(value).String(), ".0 ", " ", 1)
	case u == Seconds && value < 0.01:
		return time.Duration(math.Round(value*1e6) * 1e3).String()
	case u == Seconds:
		return units.Duration(math.Round(value * 1e9)).String()
	case math.Abs(value) >= 100:
		return humanize.Comma(int64(math.Round(value)))
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'g', 3, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// step returns the smallest round distance between ticks that gives no more than count of them up to top.
func (u Unit) step(top float64, count int) float64 {
	least := top / float64(count)
	if u == Bytes {
		return math.Max(1, math.Exp2(math.Ceil(math.Log2(least))))
	}
	scale := 1.0
	if u == Seconds && least > 10 {
		const minute, hour, day = 60, 3600, 86400
		for _, step := range []float64{15, 30, minute, 2 * minute, 5 * minute, 10 * minute, 15 * minute, 30 * minute, hour, 2 * hour, 3 * hour, 6 * hour, 12 * hour} {
			if step >= least {
				return step
			}
		}
		scale = day
	}
	scale *= math.Pow(10, math.Floor(math.Log10(least/scale)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*scale >= least*(1-1e-9) {
			return factor * scale
		}
	}
	return 10 * scale
}
