package daemon

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

const (
	diskSize = 3 * MiB
	places   = 40
	perPlace = block / sector
)

// placeAt spreads the blocks that histories write: a few in the watched ends of the disk, and most between.
func placeAt(place int) int64 {
	switch {
	case place < 6:
		return int64(place) * 20 * KiB
	case place < places-2:
		return MiB + int64(place)*20*KiB
	}
	return diskSize - int64(places-place)*block
}

// version names one write. It is never used twice, on any disk.
type version uint64

// image has the version in each sector of the places.
type image [places * perPlace]version

func pattern(v version, sectors int) (p []byte) {
	for range sectors * sector / 8 {
		p = binary.LittleEndian.AppendUint64(p, uint64(v))
	}
	return p
}

func readImage(read func(p []byte, offset int64) error) (found image, _ error) {
	p := make([]byte, block)
	for place := range places {
		if err := read(p, placeAt(place)); err != nil {
			return found, err
		}
		for i := range perPlace {
			found[place*perPlace+i] = version(binary.LittleEndian.Uint64(p[i*sector:]))
		}
	}
	return found, nil
}

func imageOf(d *fakedev.Device) image {
	found, _ := readImage(func(p []byte, offset int64) error {
		if clear(p); offset < d.Size() {
			copy(p, d.Peek(offset, block))
		}
		return nil
	})
	return found
}

// expectation has, for each sector, the version that was last flushed and all that came after.
type expectation [places * perPlace][]version

func exactly(i image) (e expectation) {
	for at, v := range i {
		e[at] = []version{v}
	}
	return e
}

func (e *expectation) write(first, sectors int, v version) {
	for at := first; at < first+sectors; at++ {
		e[at] = append(slices.Clip(e[at]), v)
	}
}

// latest is what a volume holds while nothing is lost.
func (e *expectation) latest() (i image) {
	for at, versions := range e {
		i[at] = versions[len(versions)-1]
	}
	return i
}

func (e *expectation) check(found image) error {
	for at, v := range found {
		if !slices.Contains(e[at], v) {
			return fmt.Errorf("sector %d of place %d has version %d, and not one of %v", at%perPlace, at/perPlace, v, e[at])
		}
	}
	return nil
}
