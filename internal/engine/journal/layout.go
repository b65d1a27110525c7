// Package journal is the format of the cache device: two superblocks, a journal in two halves
// that says what the slots hold, and the blocks' checksums. docs/format.md has the byte layout.
package journal

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"slices"
	"unsafe"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Limits of the format.
const (
	MinSetSize = setmap.BlockSize
	MaxSetSize = 8 * units.MiB // a slot's record must fit one journal block
	MinSlots   = 4
	MaxSlots   = 1 << 26
	MaxVolumes = 32
	MaxDisk    = 1024 * units.TiB
	MaxSets    = 1<<32 - 1
)

const (
	blockSize      = setmap.BlockSize
	superblockRoom = 256 * units.KiB
	journalStart   = units.MiB + superblockRoom
	witnessOffset  = 512 * units.KiB
	sumSize        = 4
)

// The copies lie apart, so that one bad erase block or one stray partition table spares the other.
const firstSuperblock, secondSuperblock = 256 * units.KiB, units.MiB

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Reasons why a device does not open as a cache.
var (
	ErrNoCache = errors.New("no ssdcached cache is on this device")
	ErrDamaged = errors.New("the cache's metadata is damaged")
	ErrTooNew  = errors.New("the cache was written by a newer ssdcached")
)

// Device is the cache device.
type Device interface {
	io.ReaderAt
	io.WriterAt
	Flush() error
	Size() int64
}

// Geometry says where things lie on the device. It is fixed at format time.
type Geometry struct {
	SetSize      int64 `json:"set_size"`
	Slots        int   `json:"slots"`
	HalfBlocks   int64 `json:"half_blocks"`   // journal blocks in each half, not counting their copies
	PartialLimit int64 `json:"partial_limit"` // blocks that may be held in part at one time
	DataStart    int64 `json:"data_start"`
	// Journal has, for each half, where its two copies start.
	Journal [2][2]int64 `json:"journal"`
	// SumsStart is zero in a cache whose migration has not ended.
	SumsStart int64 `json:"sums_start,omitempty"`
}

// Plan lays out a cache of size bytes, metadata included.
func Plan(size, setSize int64) (Geometry, error) {
	if !validSetSize(setSize) {
		return Geometry{}, fmt.Errorf("the set size must be a power of two from %v to %v, and %d bytes is not",
			units.Size(MinSetSize), units.Size(MaxSetSize), setSize)
	}
	most := size / setSize
	if most > MaxSlots {
		return Geometry{}, fmt.Errorf("a cache of %v has over %d sets of %v: choose a larger set size or a smaller cache",
			units.Size(size), MaxSlots, units.Size(setSize))
	}
	g := Geometry{SetSize: setSize, PartialLimit: min(max(most*8, 16), 1<<16)}
	// A half holds the largest possible snapshot, with room for commits that grows with it. So a
	// wrap always succeeds, whatever became of the state directory, and costs little for each commit.
	g.HalfBlocks = g.blocksFor(most) + MaxVolumes/2 + min(max(size/512/blockSize, 4), 1024)
	half := g.halfSize()
	g.SumsStart = journalStart + 2*half
	g.DataStart = roundUp(g.SumsStart+g.sumsSize(most), min(setSize, units.MiB))
	if g.Slots = int((size - g.DataStart - 2*half) / setSize); g.Slots < MinSlots {
		return Geometry{}, fmt.Errorf("%v is too small for a cache: with sets of %v it needs at least %v",
			units.Size(size), units.Size(setSize), units.Size(g.DataStart+MinSlots*setSize+2*half))
	}
	g.Journal = [2][2]int64{{journalStart, g.DataEnd()}, {journalStart + half, g.DataEnd() + half}}
	return g, nil
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

func (g Geometry) halfSize() int64 { return g.HalfBlocks * blockSize }

func (g Geometry) sumsSize(slots int64) int64 {
	return roundUp(slots*int64(g.BlocksPerSet())*sumSize, blockSize)
}

// blocksFor returns the most journal blocks that the records of so many slots can take.
func (g Geometry) blocksFor(slots int64) int64 {
	return 2*(slots*int64(slotRecordSize(g.BlocksPerSet()))+g.PartialLimit)/payloadSize + 1
}

// MostVolumes is below MaxVolumes only for a tiny cache: a volume's record may fill a block of a snapshot.
func (g Geometry) MostVolumes() int {
	return int(min(MaxVolumes, g.HalfBlocks-g.blocksFor(int64(g.Slots))-1))
}

func validSetSize(size int64) bool {
	return size >= MinSetSize && size <= MaxSetSize && bits.OnesCount64(uint64(size)) == 1
}

func (g Geometry) valid() bool {
	if !validSetSize(g.SetSize) || g.Slots < MinSlots || g.Slots > MaxSlots || g.PartialLimit < 0 || g.HalfBlocks <= 0 || g.HalfBlocks >= 1<<32 {
		return false
	}
	end := int64(journalStart)
	for _, r := range g.regions() {
		if r.start < end || r.start >= 1<<50 || r.start%blockSize != 0 {
			return false
		}
		end = r.start + r.length
	}
	return true
}

type region struct{ start, length int64 }

// regions lists all that follows the superblocks, in order.
func (g Geometry) regions() []region {
	all := []region{{g.DataStart, int64(g.Slots) * g.SetSize}}
	for _, copies := range g.Journal {
		all = append(all, region{copies[0], g.halfSize()}, region{copies[1], g.halfSize()})
	}
	if g.SumsStart != 0 {
		all = append(all, region{g.SumsStart, g.sumsSize(int64(g.Slots))})
	}
	slices.SortFunc(all, func(a, b region) int { return cmp.Compare(a.start, b.start) })
	return all
}

// BlocksPerSet returns the number of blocks in a set.
func (g Geometry) BlocksPerSet() int { return int(g.SetSize / blockSize) }

// Sets returns the number of sets in a disk of the given size.
func (g Geometry) Sets(diskSize int64) int64 { return (diskSize + g.SetSize - 1) / g.SetSize }

// SlotOffset returns where a slot's data starts.
func (g Geometry) SlotOffset(slot setmap.Slot) int64 { return g.DataStart + int64(slot)*g.SetSize }

// DataEnd returns where the last slot ends.
func (g Geometry) DataEnd() int64 { return g.SlotOffset(setmap.Slot(g.Slots)) }

// Size returns how much of the device the cache uses.
func (g Geometry) Size() int64 { return max(g.DataEnd(), g.Journal[1][1]+g.halfSize()) }

// copiesOn returns where a half's copies start, without one that a device which was cut short has lost.
func (g Geometry) copiesOn(deviceSize int64, half int) []int64 {
	if g.Journal[half][1]+g.halfSize() > deviceSize {
		return g.Journal[half][:1]
	}
	return g.Journal[half][:]
}

// Buffer returns zeroed memory that is aligned for direct I/O.
func Buffer(size int) []byte {
	raw := make([]byte, size+blockSize)
	skip := int(-uintptr(unsafe.Pointer(&raw[0])) % blockSize)
	return raw[skip : skip+size : skip+size]
}
