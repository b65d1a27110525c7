// Package homeday generates whole days of a home server, for tests of the policies.
//
// A seed gives a home: its files, and which jobs it runs how often. The numbers are round guesses at such
// servers, not measurements. They were fixed before any policy was tuned on them: do not change one to move a result.
package homeday

import (
	"math"
	"math/rand/v2"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

const (
	kib, mib, gib = units.KiB, units.MiB, units.GiB
	block         = 4 * kib

	// DiskSize is that of the home's one disk.
	DiskSize = 4000 * gib
	// groupSize is how far apart the filesystem keeps its tables of inodes, as ext4 does.
	groupSize = 2 * gib
	tableSize = 32 * mib
)

type extent struct{ offset, length int64 }

type file struct {
	inode   int64 // the block that holds it
	size    int64
	extents []extent
}

// home is what is on the disk.
type home struct {
	chance
	used                     [DiskSize / groupSize]int64
	films                    []file
	series                   [][]file
	photos, small, documents [][]file // by folder
	torrents                 []file
}

type chance struct{ *rand.Rand }

func (c chance) between(low, high float64) float64 { return low + c.Float64()*(high-low) }

// spread picks a number whose order of magnitude is evenly spread.
func (c chance) spread(low, high float64) float64 { return low * math.Pow(high/low, c.Float64()) }

func (c chance) size(low, high int64) int64 {
	return int64(c.spread(float64(low), float64(high))+block-1) / block * block
}

func (c chance) count(low, high int) int { return low + c.IntN(high-low+1) }

// popular picks one of n, the first ones most often.
func (c chance) popular(n int) int { return int(c.spread(1, float64(n+1))) - 1 }

func newHome(c chance) *home {
	h := &home{chance: c}
	h.documents = h.folders(c.count(5, 60), 10, 100, 16*kib, 8*mib)
	h.small = h.folders(c.count(500, 3000), 5, 60, 4*kib, 512*kib)
	h.photos = h.folders(c.count(50, 200), 20, 200, 2*mib, 12*mib)
	for range c.count(150, 400) {
		h.films = append(h.films, h.folder(1, 700*mib, 12*gib)...)
	}
	for range c.count(10, 30) {
		size := c.size(200*mib, 2*gib)
		h.series = append(h.series, h.folder(c.count(6, 20), size, size*5/4))
	}
	h.torrents = h.films[:c.count(3, 40)]
	return h
}

func (h *home) folders(count, fewest, most int, smallest, largest int64) (all [][]file) {
	for range count {
		all = append(all, h.folder(h.count(fewest, most), smallest, largest))
	}
	return all
}

// folder lays files out near each other, but for one in ten that came later. In half of the folders the
// order of the names is not the order on the disk.
func (h *home) folder(count int, smallest, largest int64) []file {
	files, group := make([]file, count), h.IntN(len(h.used))
	table := int64(group)*groupSize + h.Int64N(tableSize/2/block)*block
	for i := range files {
		at := group
		if h.IntN(10) == 0 {
			at = h.IntN(len(h.used))
		}
		files[i] = h.allocate(at, h.size(smallest, largest))
		files[i].inode = table + int64(i/16)*block
	}
	if h.IntN(2) == 0 {
		h.Shuffle(count, func(i, j int) { files[i], files[j] = files[j], files[i] })
	}
	return files
}

// allocate takes space from a group onwards. One extent in four is followed by a jump to anywhere.
// On a full disk it takes a group's space again, as if those files had been deleted.
func (h *home) allocate(group int, size int64) file {
	f := file{size: size}
	for tries := 0; size > 0; tries++ {
		if tries > len(h.used) {
			h.used[group], tries = 0, 0
		}
		length := min(size, h.size(128*mib, 2*gib), groupSize-tableSize-h.used[group])
		if length == 0 {
			group = (group + 1) % len(h.used)
			continue
		}
		f.extents = append(f.extents, extent{int64(group)*groupSize + tableSize + h.used[group], length})
		h.used[group] += length
		if size -= length; h.IntN(4) == 0 {
			group = h.IntN(len(h.used))
		}
	}
	return f
}
