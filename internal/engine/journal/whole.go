package journal

// Whole says whether a disk alone is its volume as it was at one instant.
type Whole string

// The first release did not keep track, so what it left dirty is WholeUnknown.
const (
	WholeUnknown Whole = ""
	IsWhole      Whole = "whole"
	IsMixed      Whole = "mixed"
)

// Standing is how a disk stands to its volume, and to the others of its group.
type Standing struct {
	Whole Whole `json:"whole,omitempty"`
	// Group tells apart the sets of volumes that Whole can be said of.
	Group uint32 `json:"group,omitempty"`
}
