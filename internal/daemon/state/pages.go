package state

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"io"
	"slices"
)

// From bbolt's file format, version 2. A page begins with id u64, flags u16, count u16 and overflow u32.
const (
	pageSize       = 4096
	pageHeaderSize = 16
	elementSize    = 16
	leafPage       = 0x02
	freelistPage   = 0x10

	maxFileSize = 16 << 30
	maxNodeSize = 8 * MaxValueSize
)

var native = binary.NativeEndian

// checkLinks looks for the damage that bbolt does not survive and no recover can catch: a loop of pages
// overflows the stack, a huge length exhausts memory, and a page with another's id has that one freed.
// Other damage is left to bbolt's own panics and to the summary's digest. Like bbolt, it panics at damage.
//
// With near set, it passes over the pages that a change to those entries would not touch.
func checkLinks(file io.ReaderAt, size int64, near []entry) {
	c := linkChecker{file, near, make([]bool, size/pageSize)}
	older, meta := c.read(0)[pageHeaderSize:], c.read(1)[pageHeaderSize:]
	const rootAt, freelistAt, pagesAt, commitAt, checksumAt = 16, 32, 40, 48, 56
	if native.Uint64(older[commitAt:]) > native.Uint64(meta[commitAt:]) {
		older, meta = meta, older
	}
	for _, m := range [][]byte{older, meta} { // bbolt would silently go back one commit if the newer were bad
		sum := fnv.New64a()
		sum.Write(m[:checksumAt])
		require(sum.Sum64() == native.Uint64(m[checksumAt:]), "a meta page fails its checksum")
	}
	require(native.Uint64(meta[commitAt:])-native.Uint64(older[commitAt:]) == 1, "its meta pages are not of consecutive commits")
	require(native.Uint64(meta[pagesAt:]) <= uint64(len(c.used)), "it is cut short")
	c.used = c.used[:native.Uint64(meta[pagesAt:])]

	freelist := c.read(native.Uint64(meta[freelistAt:]))
	require(native.Uint16(freelist[8:]) == freelistPage, "its free list is not valid")
	count, free := uint64(native.Uint16(freelist[10:])), freelist[pageHeaderSize:]
	if count == 0xFFFF { // too many for the header
		count, free = native.Uint64(free), free[8:]
	}
	for i := range count {
		c.use(native.Uint64(free[8*i:]))
	}

	// The root page holds our one bucket: the number of its top page and a sequence, then that page itself if the number is 0.
	root := c.read(native.Uint64(meta[rootAt:]))
	require(native.Uint16(root[8:]) == leafPage && native.Uint16(root[10:]) == 1, "its bucket is missing")
	_, bucket := element(root, 0)
	if top := native.Uint64(bucket); top != 0 {
		c.descend(c.read(top), []byte(summaryKey))
	} else {
		require(native.Uint16(bucket[16+8:]) == leafPage, "its bucket is not valid")
		c.descend(slices.Clip(bucket[16:]), []byte(summaryKey))
	}
}

type linkChecker struct {
	file io.ReaderAt
	near []entry
	used []bool // by page
}

func require(sound bool, otherwise string) {
	if !sound {
		panic(otherwise)
	}
}

func (c *linkChecker) use(id uint64) {
	require(!c.used[id], "a page is used twice")
	c.used[id] = true
}

// read returns a page together with its overflow pages.
func (c *linkChecker) read(id uint64) []byte {
	var page []byte
	for i := uint64(0); i == 0 || i <= uint64(native.Uint32(page[12:])); i++ {
		c.use(id + i)
		page = append(page, make([]byte, pageSize)...)
		_, err := c.file.ReadAt(page[i*pageSize:], int64(id+i)*pageSize)
		require(err == nil && len(page) <= maxNodeSize && native.Uint64(page) == id, "a page is unreadable or misplaced")
	}
	return slices.Clip(page)
}

// descend checks a page that its parent lists under the key first, and the pages below it.
func (c *linkChecker) descend(page, first []byte) {
	keys := make([][]byte, native.Uint16(page[10:]))
	for i := range keys {
		keys[i], _ = element(page, i)
		require(i == 0 || bytes.Compare(keys[i-1], keys[i]) < 0, "its keys are out of order")
	}
	require(bytes.Equal(keys[0], first), "a page does not belong under its parent")
	for i := 0; i < len(keys) && native.Uint16(page[8:]) != leafPage; i++ {
		// A change may merge a page with either neighbour. The first page leads to the summary.
		next, _ := slices.BinarySearchFunc(c.near, keys[max(i-1, 0)], func(e entry, key []byte) int { return bytes.Compare(e.key, key) })
		if c.near == nil || i == 0 || next < len(c.near) && (i+2 >= len(keys) || bytes.Compare(c.near[next].key, keys[i+2]) < 0) {
			c.descend(c.read(native.Uint64(page[pageHeaderSize+i*elementSize+8:])), keys[i])
		}
	}
}

// element reads a leaf's {flags, position, key size, value size} or a branch's {position, key size, child u64}.
func element(page []byte, i int) (key, value []byte) {
	rest := page[pageHeaderSize+i*elementSize:]
	fields, valueSize := rest, uint32(0)
	if native.Uint16(page[8:]) == leafPage {
		fields, valueSize = rest[4:], native.Uint32(rest[12:])
	}
	rest = rest[native.Uint32(fields):]
	key = rest[:native.Uint32(fields[4:])]
	return key, rest[len(key):][:valueSize]
}
