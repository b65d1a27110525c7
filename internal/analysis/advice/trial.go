package advice

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/report"
)

// The daemon fetches ahead into whatever room it has, so it can gain from a cache far larger than
// the data that comes back. Positions in a list cannot show that; running its policies does.
const (
	maxTrials   = 7    // the knee and six doublings
	worthEnergy = 0.02 // of a disk's that never sleeps
)

// Trial is how the daemon's own policies do with a cache of one size.
type Trial struct {
	SizeBytes     int64   `json:"size_bytes"`
	EnergyRatio   float64 `json:"energy_ratio"` // to a disk that never sleeps
	SpinUps       int     `json:"spin_ups"`
	SpinUpsPerDay float64 `json:"spin_ups_per_day"`
	ReadHitRatio  float64 `json:"read_hit_ratio"`
	// MaxSpinUps is the limit a day that was in force, or 0.
	MaxSpinUps int `json:"-"`
}

// perDay keeps to the limit, which a short trace's pace may not.
func (t Trial) perDay() float64 {
	if t.MaxSpinUps > 0 {
		return min(t.SpinUpsPerDay, float64(t.MaxSpinUps))
	}
	return t.SpinUpsPerDay
}

// runTrials doubles the size from the knee on, until the whole disk fits.
func (a *Advice) runTrials(try func(size int64) (Trial, error), diskSize int64) error {
	for size := a.KneeBytes; len(a.Trials) < maxTrials && (len(a.Trials) < 2 || size/2 < diskSize); size *= 2 {
		trial, err := try(size)
		switch {
		case err == nil:
			a.Trials = append(a.Trials, trial)
		case !errors.Is(err, errors.ErrUnsupported):
			return err
		case len(a.Trials) > 0 || size > diskSize:
			return nil
		}
	}
	return nil
}

// A single spin-up is chance in a short trace, however much it makes in a day.
func trialGains(small, large Trial) bool {
	fewerSpinUps := small.SpinUps > large.SpinUps+1 && fewerPerDay(small.SpinUpsPerDay, large.SpinUpsPerDay)
	return small.EnergyRatio-large.EnergyRatio > worthEnergy || fewerSpinUps && large.EnergyRatio <= small.EnergyRatio
}

// recommendFromTrials picks the smallest trial on which no larger one gains.
func (a *Advice) recommendFromTrials() string {
	best := 0
	for slices.ContainsFunc(a.Trials[best:], func(larger Trial) bool { return trialGains(a.Trials[best], larger) }) {
		best++
	}
	chosen := a.Trials[best]
	a.RecommendedBytes = chosen.SizeBytes
	var text string
	switch {
	case best+1 < len(a.Trials):
		twice := a.Trials[best+1]
		text = fmt.Sprintf("%s is enough: twice that would save %s, and %s.", formatSize(chosen.SizeBytes),
			spinUpsSaved(chosen.perDay()-twice.perDay()), energySaved(chosen.EnergyRatio-twice.EnergyRatio))
	case len(a.Trials) < maxTrials:
		text = fmt.Sprintf("Get %s: each doubling up to there lets the disk sleep more.", formatSize(chosen.SizeBytes))
	default:
		text = fmt.Sprintf("Get at least %s: the disk still sleeps more at that size, the largest tried.", formatSize(chosen.SizeBytes))
	}
	if best > 0 {
		first := a.Trials[0]
		text += fmt.Sprintf(" What comes back fits in %s, but with more room the disk uses %s of its always-on energy instead of %s, "+
			"at %s spin-ups a day instead of %s.", formatSize(a.KneeBytes), report.Share.Format(chosen.EnergyRatio), report.Share.Format(first.EnergyRatio),
			report.Number.Format(chosen.perDay()), report.Number.Format(first.perDay()))
	}
	return text
}

func energySaved(share float64) string {
	if share < 0.0005 {
		return "no energy"
	}
	return report.Share.Format(share) + " of the disk's always-on energy"
}

func (a *Advice) trialSection() report.Section {
	table := report.Table{Header: []string{"cache", "energy, of always-on", "spin-ups/day", "read hits"}}
	for _, t := range a.Trials {
		table.Rows = append(table.Rows, report.Row{Highlight: t.SizeBytes == a.RecommendedBytes, Cells: []string{
			formatSize(t.SizeBytes), report.Share.Format(t.EnergyRatio), report.Number.Format(t.perDay()), report.Share.Format(t.ReadHitRatio),
		}})
	}
	return report.Section{
		Title:   "Past the knee, with the daemon's fetching ahead (simulated)",
		Text:    "The daemon fills spare room with what lies around a miss. These are the results of 'ssdcached simulate' for the disk alone, with its default settings.",
		Figures: []report.Figure{table},
	}
}
