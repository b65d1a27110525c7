package state

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

const (
	formatVersion = 1

	bucketName = "entries"
	summaryKey = "\x00" // sorts before every other key
)

// summary describes all entries of a file, and is saved in the transaction that changes them. bbolt
// has no checksums outside its meta pages. The digest is a sum, so that a change costs only its own
// entries, and it shows a stale or missing entry, which a checksum in each value would not.
type summary struct {
	count  uint64
	digest uint64
}

func (s *summary) add(key, value []byte) {
	s.count++
	s.digest += hashEntry(key, value)
}

func (s *summary) remove(key, value []byte) {
	s.count--
	s.digest -= hashEntry(key, value)
}

func hashEntry(key, value []byte) uint64 {
	var both [16]byte
	binary.LittleEndian.PutUint64(both[:], xxhash.Sum64(key))
	binary.LittleEndian.PutUint64(both[8:], xxhash.Sum64(value))
	return xxhash.Sum64(both[:])
}

// encode gives version, count, digest and a checksum of those, each 8 bytes, little-endian. Every later
// format keeps the version first and the checksum last, so that it is not taken for damage.
func (s summary) encode(version uint64) []byte {
	var record []byte
	for _, field := range []uint64{version, s.count, s.digest} {
		record = binary.LittleEndian.AppendUint64(record, field)
	}
	return binary.LittleEndian.AppendUint64(record, xxhash.Sum64(record))
}

func decodeSummary(record []byte) (summary, error) {
	end := len(record) - 8
	if end < 8 || xxhash.Sum64(record[:end]) != binary.LittleEndian.Uint64(record[end:]) {
		return summary{}, damaged("its summary fails its checksum")
	}
	version := binary.LittleEndian.Uint64(record)
	if version > formatVersion {
		return summary{}, fmt.Errorf("%w (format %d, and this one reads %d)", ErrNewerFormat, version, formatVersion)
	}
	if version != formatVersion || end != 24 {
		return summary{}, damaged("its summary has no known format")
	}
	return summary{binary.LittleEndian.Uint64(record[8:]), binary.LittleEndian.Uint64(record[16:])}, nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
