package sim

import (
	"fmt"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

const (
	// TypicalSSDWatts is a round figure for an idle SATA SSD. Link power management can cut it to a tenth.
	TypicalSSDWatts = 0.5
	// ssdWorkingWatts is what moving data draws on top of that.
	ssdWorkingWatts = 2.5
	kWhPerWattYear  = 365.25 * 24 / 1000
	// A saving under this many kWh a year is worth less than the trouble, and is within the model's error.
	worthKWh = 1
	// A shorter trace gives the plain timer no chance to run out.
	shortestTrace = hdIdleTimeout
)

// Saving is what a year of such use would bring. As in the paper, the energy is that of disk and SSD together.
// Unlike an Outcome's, its figures keep to the limit on spin-ups.
type Saving struct {
	DiskKWh         float64 `json:"disk_kwh_per_year"`
	SSDKWh          float64 `json:"ssd_kwh_per_year"`
	SpinUpsPerDay   float64 `json:"spin_ups_per_day"`
	AgainstHDIdle   float64 `json:"against_hd_idle_kwh_per_year"`
	AgainstAlwaysOn float64 `json:"against_always_on_kwh_per_year"`
	WorthIt         bool    `json:"worth_it"`
}

func (s Saving) totalKWh() float64 { return s.DiskKWh + s.SSDKWh }

// saving takes the bytes that the SSD read and wrote.
func (r *Result) saving(config Config, ssdBytes int64) Saving {
	if r.DurationSeconds == 0 {
		return Saving{}
	}
	working := min(float64(ssdBytes)/ssdRate/r.DurationSeconds, 1)
	s := Saving{DiskKWh: r.KWhPerYear, SSDKWh: (config.SSDWatts + working*ssdWorkingWatts) * kWhPerWattYear, SpinUpsPerDay: r.SpinUpsPerDay}
	alwaysOn := r.Baselines.AlwaysOn.KWhPerYear
	// A short trace may spend a whole day's spin-ups. The disk would then stay up for the rest of that day.
	if limit := float64(config.MaxSpinUps); limit > 0 && r.SpinUpsPerDay > limit {
		s.SpinUpsPerDay = limit
		s.DiskKWh += max(alwaysOn-s.DiskKWh, 0) * (1 - limit/r.SpinUpsPerDay)
	}
	s.AgainstHDIdle, s.AgainstAlwaysOn = r.Baselines.HDIdle.KWhPerYear-s.totalKWh(), alwaysOn-s.totalKWh()
	s.WorthIt = min(s.AgainstHDIdle, s.AgainstAlwaysOn) >= worthKWh && seconds(r.DurationSeconds) >= shortestTrace
	return s
}

// moreOrLess words a saving so that no sign can be misread, and none stands before a zero.
func moreOrLess(savedKWh float64) (amount, relation string) {
	switch {
	case savedKWh >= 0.05:
		return fmt.Sprintf("%.1f kWh", savedKWh), "less"
	case savedKWh <= -0.05:
		return fmt.Sprintf("%.1f kWh", -savedKWh), "more"
	}
	return "no", "less"
}

func (r *Result) summary(config Config) string {
	length := seconds(r.DurationSeconds)
	var text string
	switch {
	case length == 0:
		return "The trace takes no time, so it says nothing about energy."
	case length < shortestTrace:
		text = fmt.Sprintf("A trace of %v shows little but the cache warming up. Record a day or more to learn what it would save.", units.Duration(length))
	case length < 24*time.Hour:
		text = r.verdict(config) + " The trace is shorter than a day, so daily and yearly figures are extrapolated from a cold start."
	default:
		text = r.verdict(config)
	}
	if r.BehindSeconds > r.DurationSeconds/20 {
		text += fmt.Sprintf(" The drive could not keep up: it was %v behind at the end.", units.Duration(seconds(r.BehindSeconds)))
	}
	return text
}

func (r *Result) verdict(config Config) string {
	s, timer := r.Saving, r.Baselines.HDIdle
	compare := func(savedKWh float64) string {
		amount, relation := moreOrLess(savedKWh)
		return amount + " " + relation
	}
	text := fmt.Sprintf("In a year, the modelled %s drive and a cache of %v would together use %s than the drive with a plain timer (hd-idle), "+
		"and %s than always-on. The drive would spin up %.1f times a day, against %.1f with the timer.", config.Drive.Name, units.Size(config.CacheSize),
		compare(s.AgainstHDIdle), compare(s.AgainstAlwaysOn), s.SpinUpsPerDay, timer.SpinUpsPerDay)
	if s.SpinUpsPerDay < r.SpinUpsPerDay {
		text += " At this pace --max-spin-ups runs out, so the yearly figures have the drive spinning for the rest of each day."
	}
	switch {
	case s.WorthIt:
		return text
	case s.AgainstHDIdle+s.SSDKWh < worthKWh && timer.StandbySeconds > r.DurationSeconds/2:
		return "For energy, the cache is not worth it: a plain timer already lets this disk sleep. " + text
	case r.StandbySeconds < r.DurationSeconds/10:
		return "For energy, the cache is not worth it: this workload needs the disk too often. " + text
	}
	return "For energy, the cache is not worth it: too little is left once the SSD's own power is paid. " + text
}
