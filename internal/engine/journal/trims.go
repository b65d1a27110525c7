package journal

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"slices"
	"sort"
)

// Trim is whole blocks of a volume that are unused, which its disk has not been told.
type Trim struct{ Start, End int64 }

// Trims are in order, and do not overlap.
type Trims []Trim

// MarshalJSON packs each trim as its distance from the one before and its length, both in blocks.
func (t Trims) MarshalJSON() ([]byte, error) {
	packed, last := []byte{}, int64(0)
	for _, trim := range t {
		packed = binary.AppendUvarint(packed, uint64(trim.Start-last)/blockSize)
		packed, last = binary.AppendUvarint(packed, uint64(trim.End-trim.Start)/blockSize), trim.End
	}
	return json.Marshal(packed)
}

// UnmarshalJSON undoes MarshalJSON.
func (t *Trims) UnmarshalJSON(text []byte) error {
	var packed []byte
	if err := json.Unmarshal(text, &packed); err != nil {
		return err
	}
	*t = nil
	for offset := int64(0); len(packed) > 0; {
		var trim Trim
		for _, edge := range [...]*int64{&trim.Start, &trim.End} {
			step, n := binary.Uvarint(packed)
			if n <= 0 || step > uint64(MaxDisk-offset)/blockSize {
				return errBadRecord
			}
			offset += int64(step) * blockSize
			*edge, packed = offset, packed[n:]
		}
		*t = append(*t, trim)
	}
	return nil
}

// FitTrims gives the room that the rest of the record leaves to as many trims as fit, from the first on.
func (v *VolumeState) FitTrims(byValue []Trim) {
	keep := func(count int) {
		v.Trims = slices.SortedFunc(slices.Values(byValue[:count]), func(a, b Trim) int { return cmp.Compare(a.Start, b.Start) })
	}
	keep(sort.Search(min(len(byValue), MaxRecord/2), func(count int) bool {
		keep(count + 1)
		return len(v.Append(nil)) > MaxRecord
	}))
}
