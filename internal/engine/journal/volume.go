package journal

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// MaxRecord is the most that one record may take.
const MaxRecord = payloadSize - lengthPrefix

// VolumeState is what changes about a volume while it is served.
type VolumeState struct {
	ID         setmap.VolumeID `json:"id"`
	DirtySince time.Time       `json:"dirty_since,omitzero"`
	// DirtyFor is the age that the dirty data had reached, which no change of the clock takes back.
	DirtyFor time.Duration `json:"dirty_for,omitempty"`
	// FlushFailed carries the handover log's flag across an orderly stop.
	FlushFailed bool `json:"flush_failed,omitempty"`
	Watched
	Standing
	// Trims are stored only by an orderly stop.
	Trims Trims `json:"trims,omitempty"`
}

// Watched is what a disk looked like when we last left it.
type Watched struct {
	// Sums has the checksum of each watched area, by offset, with its Pending sectors taken as zeros.
	Sums map[int64]uint32 `json:"sums,omitempty"`
	// Learned has the offsets of the areas that were found by watching requests, the most valued first.
	Learned []int64 `json:"learned,omitempty"`
	Pending Pending `json:"pending,omitempty"`
	// StruckOut says that the first release, which dropped the sum of an area that it wrote to, left none.
	StruckOut bool `json:"struck_out,omitempty"`
	Stamp
}

// Stamp changes with every write to a device, as long as its scope stays. It is empty while we write.
type Stamp struct {
	Scope string `json:"stamp_scope,omitempty"`
	Value string `json:"stamp,omitempty"`
}

// SectorSum is the low 24 bits of a checksum of 512 bytes.
type SectorSum uint32

// Pending lists, by offset, all that a power cut may leave in each watched sector that is being written.
type Pending map[int64][]SectorSum

// MarshalJSON packs each sum behind its sector's distance from the one before, as a record has little room.
func (p Pending) MarshalJSON() ([]byte, error) {
	var packed []byte
	var last int64
	for _, offset := range slices.Sorted(maps.Keys(p)) {
		for _, sum := range p[offset] {
			packed = append(binary.AppendUvarint(packed, uint64(offset-last)/512), byte(sum), byte(sum>>8), byte(sum>>16))
			last = offset
		}
	}
	return json.Marshal(packed)
}

// UnmarshalJSON undoes MarshalJSON.
func (p *Pending) UnmarshalJSON(text []byte) error {
	var packed []byte
	if err := json.Unmarshal(text, &packed); err != nil {
		return err
	}
	*p = Pending{}
	for offset := int64(0); len(packed) > 0; {
		step, n := binary.Uvarint(packed)
		if n <= 0 || len(packed) < n+3 || step > uint64(MaxDisk-offset)/512 {
			return errBadRecord
		}
		offset += int64(step) * 512
		(*p)[offset] = append((*p)[offset], SectorSum(packed[n])|SectorSum(packed[n+1])<<8|SectorSum(packed[n+2])<<16)
		packed = packed[n+3:]
	}
	return nil
}

// Append adds the record to buf.
func (v *VolumeState) Append(buf []byte) []byte {
	body, _ := json.Marshal(v) // plain data: it cannot fail
	return append(append(buf, byte(KindVolume)), body...)
}

// Decode reads a KindVolume record.
func (v *VolumeState) Decode(record []byte) error {
	*v = VolumeState{}
	if err := json.Unmarshal(record[1:], v); err != nil {
		return errors.Join(errBadRecord, err)
	}
	return nil
}
