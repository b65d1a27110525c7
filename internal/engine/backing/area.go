package backing

import (
	"hash/crc32"
	"slices"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

const (
	sectorSize = 512
	blockSize  = 4096
	endSize    = 1 << 20
	// headerSize takes in the superblocks of ext4, XFS, NILFS2, btrfs, md, LVM and LUKS.
	headerSize = 68 << 10

	// MostLandmarks bounds the partitions whose starts are watched.
	MostLandmarks = 24
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	noBytes    [sectorSize]byte
)

// Span is bytes of a disk.
type Span struct{ Offset, Length int64 }

func (s Span) end() int64               { return s.Offset + s.Length }
func (s Span) overlaps(other Span) bool { return s.Offset < other.end() && other.Offset < s.end() }
func (s Span) has(offset int64) bool    { return s.Offset <= offset && offset < s.end() }

// Spans returns the places where filesystems and partition tables keep their headers. Their
// checksums are stored by offset, so a length must never change.
func Spans(entry journal.Volume) (spans []Span) {
	add := func(offset, length int64) {
		if offset >= 0 && offset < entry.Size && offset%int64(entry.SectorSize) == 0 {
			spans = append(spans, Span{offset, min(length, entry.Size-offset)})
		}
	}
	add(0, headerSize)
	add(headerSize, endSize-headerSize)
	add(endSize, headerSize) // where a first partition usually starts
	add(entry.Size-endSize, endSize)
	for _, offset := range entry.Landmarks[:min(len(entry.Landmarks), MostLandmarks)] {
		add(offset, headerSize)
	}
	return spans
}

// area is a watched span. Areas may overlap.
type area struct {
	Span
	learned bool // guarded by mu

	// These change under both mu and imageLock.
	sum        uint32
	known      bool
	unreadable bool

	// These are guarded by imageLock.
	image []byte // the disk's bytes, kept while we write there
	stale bool   // sum may be out of date, and the next flush replaces it
}

func (a *area) unmeasured() bool { return !a.known && !a.unreadable }

func (a *area) sector(image []byte, offset int64) []byte { return image[offset-a.Offset:][:sectorSize] }

func sumOf(sector []byte) journal.SectorSum {
	return journal.SectorSum(crc32.Checksum(sector, castagnoli) & (1<<24 - 1))
}

// checksum leaves out the pending sectors, which have sums of their own.
func (a *area) checksum(image []byte, pending journal.Pending) (sum uint32) {
	var left []int64
	for offset := range pending {
		if a.has(offset) {
			left = append(left, offset-a.Offset)
		}
	}
	slices.Sort(left)
	from := int64(0)
	for _, at := range left {
		sum = crc32.Update(crc32.Update(sum, castagnoli, image[from:at]), castagnoli, noBytes[:])
		from = at + sectorSize
	}
	return crc32.Update(sum, castagnoli, image[from:])
}

func (a *area) read(disk Reader) ([]byte, error) {
	image := journal.Buffer(int(a.Length))
	return image, disk.Read(image, a.Offset)
}

// load reads a known area, and fails with ErrChanged unless it is as recorded.
func (a *area) load(disk Reader, pending journal.Pending) ([]byte, error) {
	image, err := a.read(disk)
	if err != nil {
		return nil, err
	}
	for offset, sums := range pending {
		if a.has(offset) && !slices.Contains(sums, sumOf(a.sector(image, offset))) {
			return nil, ErrChanged
		}
	}
	if a.checksum(image, pending) != a.sum {
		return nil, ErrChanged
	}
	return image, nil
}
