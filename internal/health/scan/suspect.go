package scan

import (
	"cmp"
	"context"
	"math/bits"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// Each timed read of a suspect changes its score: below 0 it is healthy, and at confirmScore it is slow.
// Control reads, of random places, show what is normal. On a busy disk the limits rise with them, so
// that at most a quarter of healthy reads count as slow and half still count as healthy. At those
// odds a healthy place reaches confirmScore about once in a million times.
const (
	startScore   = 4  // so that one quick read does not dismiss a suspect
	splitScore   = 12 // high enough that healthy pieces do not multiply
	confirmScore = 32

	slowScore       = +2
	borderlineScore = -1
	healthyScore    = -4

	minTries = 4
	maxTries = 120

	controlWindow = 128
	minControls   = 16

	// cacheAnswer is less than any seek takes.
	cacheAnswer = time.Millisecond
)

// Suspect is an extent that was slow and is still being tried.
type Suspect struct {
	Extent
	Score int `json:"score"`
	Tries int `json:"tries"`
	// Split is set once its pieces have become suspects. It then waits for their verdicts.
	Split   bool    `json:"split,omitempty"`
	DelayMs float64 `json:"delay_ms,omitempty"`
}

func (u *Suspect) contains(other Extent) bool {
	return u.Extent != other && u.Offset <= other.Offset && other.End() <= u.End()
}

func (u *Suspect) dismiss() { u.Score = -1 }

func (u *Suspect) decided() bool {
	return u.Score < 0 || u.Score >= confirmScore || u.Tries >= maxTries
}

func (s *scanner) suspect(extent Extent) {
	if !slices.ContainsFunc(s.state.Suspects, func(u *Suspect) bool { return u.Extent == extent }) {
		s.state.Suspects = append(s.state.Suspects, &Suspect{Extent: extent, Score: startScore})
	}
}

// trySuspects gives each suspect one try. It goes down the addresses, as a drive reads ahead.
func (s *scanner) trySuspects(ctx context.Context) error {
	round := slices.Clone(s.state.Suspects)
	slices.SortFunc(round, func(a, b *Suspect) int {
		return cmp.Or(cmp.Compare(b.End(), a.End()), cmp.Compare(b.Length, a.Length))
	})
	defer func() { s.state.Suspects = slices.DeleteFunc(s.state.Suspects, (*Suspect).decided) }()
	for _, suspect := range round {
		if suspect.Split && !s.piecesInconclusive(suspect) || suspect.decided() {
			continue
		}
		// The sweep has only just left the last stretch in the drive's cache.
		if suspect.Tries++; suspect.Tries == 1 && suspect.Length == chunkSize {
			continue
		}
		if err := s.try(ctx, suspect); err != nil {
			return err
		}
		switch {
		case suspect.Score >= confirmScore:
			if err := s.report(Finding{suspect.Extent, Slow, suspect.DelayMs}); err != nil {
				return err
			}
		case suspect.Score >= splitScore && !suspect.Split && suspect.Length > blockSize:
			suspect.Split = true
			for _, piece := range split(suspect.Extent, blockSize) {
				s.suspect(piece)
			}
		}
	}
	return nil
}

// piecesInconclusive tells whether a split suspect must be tried as a whole after all: none of its
// pieces is slow on its own, or all are. It dismisses one that a finding within it explains.
func (s *scanner) piecesInconclusive(whole *Suspect) bool {
	if s.state.found(whole.Extent) {
		whole.dismiss()
		return false
	}
	var open []*Suspect
	var slowBytes int64
	for _, piece := range s.state.Suspects {
		if whole.contains(piece.Extent) && !piece.decided() {
			open = append(open, piece)
			if piece.Length == blockSize && piece.Score >= splitScore {
				slowBytes += piece.Length
			}
		}
	}
	if slowBytes < whole.Length || whole.Length > fanOut*blockSize {
		return len(open) == 0
	}
	for _, piece := range open {
		piece.dismiss()
	}
	return true
}

// try reads a random place and then the suspect. That puts the head at a known distance and the
// platter at a random angle, and shows what a healthy read costs while the disk is as busy as now.
func (s *scanner) try(ctx context.Context, suspect *Suspect) error {
	class := int64(1) << bits.Len64(uint64(suspect.Length-1))
	var control timing
	for first := true; first || len(s.controls[class]) < minControls; first = false {
		var err error
		if control, err = s.measure(ctx, s.anywhere(suspect.Length)); err != nil || control.failed {
			return err // if the control read hit a bad sector, the sweep will report that
		}
		s.controls[class] = s.controls[class].with(control.overshoot, controlWindow)
	}
	result, err := s.measure(ctx, suspect.Extent)
	if err != nil {
		return err
	}
	if result.failed {
		if err := s.locateUnreadable(ctx, suspect.Extent); err != nil {
			return err
		}
		if suspect.Length > blockSize || s.state.found(suspect.Extent) {
			suspect.dismiss() // its readable pieces are suspects now
		} else {
			suspect.Score += slowScore // a block that fails now and then is weak too
		}
		return nil
	}

	usual, noise := max(s.controls[class].quantile(0.5), 0), max(s.controls[class].quantile(0.75), 0)
	s.state.NoiseMs = max(s.state.NoiseMs, diskmodel.Milliseconds(noise))
	switch {
	case result.cached && !control.cached:
		// The drive's cache answered, which says nothing of the platter.
	case result.overshoot > noise+s.margin:
		suspect.Score += slowScore
		if ms := diskmodel.Milliseconds(result.overshoot); suspect.DelayMs == 0 || ms < suspect.DelayMs {
			suspect.DelayMs = ms
		}
	case result.overshoot > usual+s.margin:
		// Late, but other I/O could explain it.
	case result.overshoot > usual-s.margin:
		suspect.Score += borderlineScore
	default:
		suspect.Score += healthyScore
	}
	// Only reads inside the band dismiss early: a burst of other I/O may have raised the limits.
	if result.overshoot > -s.margin && suspect.Tries < minTries {
		suspect.Score = max(suspect.Score, 0)
	}
	return nil
}

type timing struct {
	overshoot      time.Duration // above the band's top; negative within it
	cached, failed bool
}

func (s *scanner) measure(ctx context.Context, extent Extent) (timing, error) {
	_, top := s.Model.Band(s.head, extent.Offset, extent.Length)
	took, ok, err := s.read(ctx, extent)
	return timing{took - top, took < cacheAnswer+s.Model.Transfer(extent.Offset, extent.Length), !ok}, err
}

// window holds the last few durations.
type window []time.Duration

func (w window) with(value time.Duration, size int) window {
	return append(w[max(len(w)+1-size, 0):], value)
}

func (w window) quantile(share float64) time.Duration {
	return slices.Sorted(slices.Values(w))[int(share*float64(len(w)))]
}
