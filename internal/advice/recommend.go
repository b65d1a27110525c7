package advice

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/report"
)

// A larger cache is worth having if it gains more than any of these.
const (
	worthMisses       = 0.01 // of all requests
	worthSleep        = 0.02 // of the time
	worthSpinUps      = 1    // a day,
	worthSpinUpsShare = 0.1  // and of those that are left
)

func gains(small, large Point) bool {
	return small.Fixed.MissRatio-large.Fixed.MissRatio > worthMisses ||
		large.AsleepRatio-small.AsleepRatio > worthSleep ||
		small.SpinUpsPerDay-large.SpinUpsPerDay > max(worthSpinUps, worthSpinUpsShare*large.SpinUpsPerDay)
}

func isPowerOfTwo(n int64) bool { return n&(n-1) == 0 }

func (a *Advice) point(size int64) (Point, bool) {
	i := slices.IndexFunc(a.Curve, func(p Point) bool { return p.SizeBytes == size })
	if i < 0 {
		return Point{}, false
	}
	return a.Curve[i], true
}

// recommend finds the knee: the smallest round size on which no larger one gains. Comparing with the
// next size alone would stop on the plateau before a loop that fits only in a much larger cache.
func (a *Advice) recommend() {
	knee := a.Curve[len(a.Curve)-1]
	for i, p := range a.Curve {
		if isPowerOfTwo(p.SizeBytes) && !slices.ContainsFunc(a.Curve[i:], func(larger Point) bool { return gains(p, larger) }) {
			knee = p
			break
		}
	}
	a.RecommendedBytes = knee.SizeBytes
	size := formatSize(knee.SizeBytes)
	twice, judged := a.point(2 * knee.SizeBytes)
	switch {
	case !judged:
		a.Recommendation = fmt.Sprintf("Get at least %s: the curve still falls there, and larger sizes cannot be judged.", size)
	case knee.SizeBytes == a.SetBytes && knee.Fixed.MissRatio > 0.5:
		a.Recommendation = fmt.Sprintf("No size helps here: next to nothing is used twice, so %s of requests miss even in the largest cache. "+
			"Only fetching ahead and absorbing writes can spare the disk; 'ssdcached simulate' shows what they save.",
			report.Share.Format(a.Curve[len(a.Curve)-1].Fixed.MissRatio))
	default:
		a.Recommendation = fmt.Sprintf("%s is enough: twice that would save %s, and %s.", size,
			spinUpsSaved(knee.SpinUpsPerDay-twice.SpinUpsPerDay), missesSaved(knee.Fixed.MissRatio-twice.Fixed.MissRatio))
	}
	if a.CacheBytes > 0 {
		a.Recommendation += fmt.Sprintf(" The cache now has %s.", formatSize(a.CacheBytes))
	}
	if a.truncated && judged {
		a.Recommendation += fmt.Sprintf(" Data that comes back only after %s of other data is not seen.", formatSize(a.FootprintBytes))
	}
	if a.DurationSeconds < (day - time.Hour).Seconds() {
		a.Recommendation += fmt.Sprintf(" This rests on only %s of use; a day or a week may well need more.", report.Seconds.Format(a.DurationSeconds))
	}
}

func spinUpsSaved(perDay float64) string {
	switch {
	case perDay <= 0:
		return "no spin-ups"
	case perDay < 0.5:
		return "less than one spin-up a day"
	case math.Round(perDay) == 1:
		return "one more spin-up a day"
	}
	return fmt.Sprintf("%.0f more spin-ups a day", perDay)
}

func missesSaved(share float64) string {
	if share < 0.0005 {
		return "next to no misses"
	}
	return fmt.Sprintf("keep %s more of the requests off the disk", report.Share.Format(share))
}

func formatSize(size int64) string { return report.Bytes.Format(float64(size)) }
