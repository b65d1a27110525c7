package scan

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

const (
	storePrefix = "scan/"
	// mapCells is the resolution of the surface map.
	mapCells = 512
)

// Kind is what is wrong with a place.
type Kind string

// The kinds of finding.
const (
	Unreadable Kind = "unreadable"
	Slow       Kind = "slow"
)

// Extent is a range of bytes on the disk.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// End is the first byte after the extent.
func (e Extent) End() int64 { return e.Offset + e.Length }

func (e Extent) overlaps(other Extent) bool { return e.Offset < other.End() && other.Offset < e.End() }

// Finding is a bad place.
type Finding struct {
	Extent
	Kind Kind `json:"kind"`
	// DelayMs is the least by which a slow place's reads overshot the band.
	DelayMs float64 `json:"delay_ms,omitempty"`
}

// Cell sums the first reads of one share of the surface.
type Cell struct {
	Bytes int64   `json:"bytes"`
	Ms    float64 `json:"ms"`
}

// State is all that a scan knows, and all that it needs to resume.
type State struct {
	Size     int64     `json:"size"`
	Started  time.Time `json:"started"`
	Finished time.Time `json:"finished,omitzero"`
	// Position is how far the surface has been read.
	Position int64 `json:"position"`
	// Findings are in order of address, and neighbours of a kind are joined.
	Findings []Finding `json:"findings"`
	// Earlier is what the last whole pass found. It stands until this pass has been there.
	Earlier  []Finding  `json:"earlier,omitempty"`
	Suspects []*Suspect `json:"suspects,omitempty"`
	Map      []Cell     `json:"map"`
	// NoiseMs is the most by which other I/O forced the scan to raise the band.
	NoiseMs float64 `json:"noise_ms,omitempty"`
}

// NewState returns the start of a pass over a disk.
func NewState(size int64, now time.Time) *State {
	return &State{Size: size, Started: now, Map: make([]Cell, mapCells)}
}

// Next returns the state to go on from: s itself if it is an unfinished pass over a disk of this
// size and restart is false, and otherwise a new pass. A disk that grew keeps its findings. The receiver may be nil.
func (s *State) Next(size int64, restart bool, now time.Time) *State {
	if s == nil || s.Size > size {
		return NewState(size, now)
	}
	if !s.Done() && !restart && s.Size == size {
		return s
	}
	next := NewState(size, now)
	next.Earlier = s.Known()
	return next
}

// Done tells whether the pass is complete.
func (s *State) Done() bool { return !s.Finished.IsZero() }

// Known lists this pass's findings, and the earlier ones that it has not yet got to.
func (s *State) Known() []Finding {
	known := slices.Clone(s.Findings)
	for _, old := range s.Earlier {
		if pending := old.End() > s.Position || s.suspected(old.Extent); pending && !s.found(old.Extent) {
			known = append(known, old)
		}
	}
	slices.SortFunc(known, byOffset)
	return known
}

func (s *State) found(within Extent) bool {
	return slices.ContainsFunc(s.Findings, func(f Finding) bool { return f.overlaps(within) })
}

func (s *State) suspected(within Extent) bool {
	return slices.ContainsFunc(s.Suspects, func(u *Suspect) bool { return u.overlaps(within) })
}

// Bytes sums the findings of one kind.
func Bytes(findings []Finding, kind Kind) (total int64) {
	for _, finding := range findings {
		if finding.Kind == kind {
			total += finding.Length
		}
	}
	return total
}

func byOffset(a, b Finding) int { return cmp.Compare(a.Offset, b.Offset) }

func (s *State) record(found Finding) {
	s.Findings = slices.DeleteFunc(s.Findings, func(f Finding) bool {
		if f.Kind != found.Kind || f.Offset > found.End() || found.Offset > f.End() {
			return false
		}
		start, end := min(f.Offset, found.Offset), max(f.End(), found.End())
		found.Extent, found.DelayMs = Extent{start, end - start}, max(found.DelayMs, f.DelayMs)
		return true
	})
	at, _ := slices.BinarySearchFunc(s.Findings, found, byOffset)
	s.Findings = slices.Insert(s.Findings, at, found)
}

// Repaired takes an extent that reads well again out of the findings.
func (s *State) Repaired(extent Extent) {
	without := func(findings []Finding) (rest []Finding) {
		for _, f := range findings {
			before, after := f, f
			before.Length = min(f.End(), extent.Offset) - f.Offset
			after.Offset = max(f.Offset, extent.End())
			after.Length = f.End() - after.Offset
			for _, part := range []Finding{before, after} {
				if part.Length > 0 {
					rest = append(rest, part)
				}
			}
		}
		return rest
	}
	s.Findings, s.Earlier = without(s.Findings), without(s.Earlier)
}

// Load returns the last saved scan of the disk with an identity, or nil if there is none.
func Load(store diskmodel.Store, identity string) (*State, error) {
	value, err := store.Get(storePrefix + identity)
	if err != nil || value == nil {
		return nil, err
	}
	var state State
	if err := json.Unmarshal(value, &state); err != nil {
		return nil, fmt.Errorf("the saved scan cannot be read: %w", err)
	}
	outside := func(u *Suspect) bool {
		return u == nil || u.Offset < 0 || u.Offset > state.Size || u.Length <= 0 || u.Length > min(chunkSize, state.Size-u.Offset)
	}
	if len(state.Map) != mapCells || state.Position < 0 || state.Position > state.Size || slices.ContainsFunc(state.Suspects, outside) {
		return nil, errors.New("the saved scan does not fit its disk")
	}
	return &state, nil
}

// Save keeps a disk's scan.
func Save(store diskmodel.Store, identity string, state *State) error {
	value, err := json.Marshal(state)
	if err != nil {
		return err
	}
	return store.Put(storePrefix+identity, value)
}
