package spindown

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
)

const storedVersion = 1

type storedPolicy struct {
	Version  int                 `json:"version"`
	Weights  [burstKinds]experts `json:"weights"`
	SpinUps  []time.Time         `json:"spin_ups"`
	RestedAt time.Time           `json:"rested_at,omitzero"`
}

// MarshalBinary saves what has been learned and what the budget has spent, but not the settings.
func (p *Policy) MarshalBinary() ([]byte, error) {
	return json.Marshal(storedPolicy{storedVersion, p.learner.experts, p.spinUps, p.pauses.restedAt})
}

// UnmarshalBinary restores what MarshalBinary saved, into a Policy from NewPolicy. On an error the
// Policy is unchanged.
func (p *Policy) UnmarshalBinary(data []byte) error {
	var stored storedPolicy
	if err := json.Unmarshal(data, &stored); err != nil {
		return fmt.Errorf("the saved sleep policy is damaged: %w", err)
	}
	if stored.Version != storedVersion {
		return fmt.Errorf("the saved sleep policy has version %d, and this program reads %d", stored.Version, storedVersion)
	}
	outOfRange := func(weight float64) bool { return weight < 0 || weight > 1 }
	for i, weights := range stored.Weights {
		if slices.ContainsFunc(weights[:], outOfRange) || slices.Max(weights[:]) == 0 {
			return errors.New("the saved sleep policy is damaged: its weights are out of range")
		}
		stored.Weights[i].normalize()
	}
	p.learner.experts = stored.Weights
	p.learner.choose()
	// If the clock was set back, spin-ups in the future would keep the disk up until then.
	for i, at := range stored.SpinUps {
		if at.After(p.lastNeeded) {
			stored.SpinUps[i] = p.lastNeeded
		}
	}
	slices.SortFunc(stored.SpinUps, time.Time.Compare)
	p.spinUps = stored.SpinUps
	if p.pauses.restedAt = stored.RestedAt; stored.RestedAt.After(p.lastNeeded) {
		p.pauses.restedAt = p.lastNeeded
	}
	return nil
}
