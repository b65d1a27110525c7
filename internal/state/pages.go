package state

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"io"
	"slices"
)

// bbolt trusts its file. A page that points at its own parent overflows the stack, which no recover
// can catch, and a bad meta page silently brings back the commit before. So this file reads bbolt's
// format, version 2, with every bound checked, and bbolt sees only pages that have passed.
//
//	page header     id u64, flags u16, count u16, overflow u32
//	meta            magic u32, version u32, page size u32, flags u32, root u64, sequence u64,
//	                free list u64, page count u64, transaction u64, FNV-1a of those u64
//	branch element  position u32, key size u32, child u64
//	leaf element    flags u32, position u32, key size u32, value size u32
//	bucket value    root u64, sequence u64, and the leaf itself if the root is 0
const (
	pageSize         = 4096
	pageHeaderSize   = 16
	elementSize      = 16
	bucketHeaderSize = 16
	metaSize         = 64

	boltMagic   = 0xED0CDAED
	boltVersion = 2

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketFlag   = 0x01

	longFreelist = 0xFFFF // as a count: the real one is the first element

	maxFileSize = 16 << 30
	maxNodeSize = 8 * MaxValueSize
	maxDepth    = 12
)

var native = binary.NativeEndian

type pageID uint64

type meta struct {
	root, freelist, end pageID
	transaction         uint64
}

// walker reads each page at most once, so its time follows the file's size.
type walker struct {
	file    io.ReaderAt
	near    []entry // sorted; if not nil, only the pages that a change to these keys would touch are read
	visit   func(key, value []byte) error
	claimed []bool
	buffers [maxDepth][]byte
}

// walk checks the file's structure and visits the entries of its one bucket in key order.
func walk(file io.ReaderAt, size int64, near []entry, visit func(key, value []byte) error) error {
	m, err := newestMeta(file)
	if err != nil {
		return err
	}
	if m.end < 2 || m.end > pageID(min(size, maxFileSize)/pageSize) {
		return damaged("it should have %d pages, and has %d", m.end, size/pageSize)
	}
	w := walker{file: file, near: near, visit: visit, claimed: make([]bool, m.end)}
	w.claimed[0], w.claimed[1] = true, true
	if err := w.freelist(m.freelist); err != nil {
		return err
	}
	if err := w.bucket(m.root); err != nil {
		return err
	}
	if lost := slices.Index(w.claimed, false); near == nil && lost >= 0 {
		return damaged("page %d is neither used nor free", lost)
	}
	return nil
}

// newestMeta wants both meta pages sound, as a bad one may have been the newer.
func newestMeta(file io.ReaderAt) (meta, error) {
	var metas [2]meta
	for i := range metas {
		var page [pageHeaderSize + metaSize]byte
		if _, err := file.ReadAt(page[:], int64(i)*pageSize); err != nil {
			return meta{}, damaged("meta page %d: %v", i, err)
		}
		body := page[pageHeaderSize:]
		sum := fnv.New64a()
		sum.Write(body[:56])
		metas[i] = meta{pageID(native.Uint64(body[16:])), pageID(native.Uint64(body[32:])), pageID(native.Uint64(body[40:])), native.Uint64(body[48:])}
		if native.Uint64(page[:]) != uint64(i) || native.Uint16(page[8:]) != metaPage ||
			native.Uint32(body) != boltMagic || native.Uint32(body[4:]) != boltVersion || native.Uint32(body[8:]) != pageSize ||
			native.Uint64(body[56:]) != sum.Sum64() || metas[i].transaction%2 != uint64(i) {
			return meta{}, damaged("meta page %d is not valid", i)
		}
	}
	older, newer := metas[0], metas[1]
	if older.transaction > newer.transaction {
		older, newer = newer, older
	}
	if newer.transaction-older.transaction != 1 {
		return meta{}, damaged("its meta pages are not of consecutive commits")
	}
	return newer, nil
}

func (w *walker) claim(id pageID) error {
	if id >= pageID(len(w.claimed)) || w.claimed[id] {
		return damaged("page %d is out of range or used twice", id)
	}
	w.claimed[id] = true
	return nil
}

// read returns a page with its overflow pages, valid until the next read at that depth.
func (w *walker) read(id pageID, depth int) ([]byte, error) {
	if depth >= maxDepth {
		return nil, damaged("its tree is too deep")
	}
	if err := w.claim(id); err != nil {
		return nil, err
	}
	page := slices.Grow(w.buffers[depth][:0], pageSize)[:pageSize]
	if _, err := w.file.ReadAt(page, int64(id)*pageSize); err != nil {
		return nil, damaged("page %d: %v", id, err)
	}
	overflow := int64(native.Uint32(page[12:]))
	if pageID(native.Uint64(page)) != id || overflow >= maxNodeSize/pageSize {
		return nil, damaged("page %d has a bad header", id)
	}
	for i := range pageID(overflow) {
		if err := w.claim(id + 1 + i); err != nil {
			return nil, err
		}
	}
	page = slices.Grow(page, int(overflow)*pageSize)[:(1+overflow)*pageSize]
	w.buffers[depth] = page
	if _, err := w.file.ReadAt(page[pageSize:], int64(id+1)*pageSize); overflow > 0 && err != nil {
		return nil, damaged("page %d: %v", id, err)
	}
	return page, nil
}

func (w *walker) freelist(id pageID) error {
	page, err := w.read(id, 0)
	if err != nil {
		return err
	}
	count, ids := uint64(native.Uint16(page[10:])), page[pageHeaderSize:]
	if count == longFreelist {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return damaged("its free list is not valid")
	}
	for i := range count {
		if err := w.claim(pageID(native.Uint64(ids[8*i:]))); err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) bucket(root pageID) error {
	page, err := w.read(root, 0)
	if err != nil {
		return err
	}
	top, err := parseNode(page)
	if err != nil {
		return err
	}
	if !top.leaf || top.count != 1 || top.flags(0) != bucketFlag || string(top.key(0)) != bucketName || len(top.value(0)) < bucketHeaderSize {
		return damaged("its bucket is missing")
	}
	page = top.value(0)[bucketHeaderSize:]
	if id := pageID(native.Uint64(top.value(0))); id != 0 {
		if page, err = w.read(id, 1); err != nil {
			return err
		}
	} else if len(page) < pageHeaderSize || native.Uint64(page) != 0 || native.Uint16(page[8:]) != leafPage {
		return damaged("its inline bucket is not a leaf")
	}
	return w.tree(page, 1, []byte(summaryKey), nil)
}

// tree checks a node whose keys must begin with first and, unless it is nil, stay below limit.
func (w *walker) tree(page []byte, depth int, first, limit []byte) error {
	n, err := parseNode(page)
	if err != nil {
		return err
	}
	if !bytes.Equal(n.key(0), first) || limit != nil && bytes.Compare(n.key(n.count-1), limit) >= 0 {
		return damaged("page %d does not belong under its parent", native.Uint64(page))
	}
	keyOrLimit := func(i int) []byte {
		if i < n.count {
			return n.key(i)
		}
		return limit
	}
	for i := range n.count {
		switch {
		case n.leaf && n.flags(i) != 0:
			err = damaged("page %d holds a stray bucket", native.Uint64(page))
		case n.leaf:
			err = w.visit(n.key(i), n.value(i))
		case w.wanted(n.key(max(i-1, 0)), keyOrLimit(i+2)): // a change may merge a node with its neighbours
			var child []byte
			if child, err = w.read(n.child(i), depth+1); err == nil {
				err = w.tree(child, depth+1, n.key(i), keyOrLimit(i+1))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) wanted(from, limit []byte) bool {
	if w.near == nil || string(from) == summaryKey {
		return true
	}
	i, _ := slices.BinarySearchFunc(w.near, from, func(e entry, key []byte) int { return bytes.Compare(e.key, key) })
	return i < len(w.near) && (limit == nil || bytes.Compare(w.near[i].key, limit) < 0)
}

// node is a branch or a leaf whose elements lie within its page, end to end, in key order.
type node struct {
	page  []byte
	leaf  bool
	count int
}

func parseNode(page []byte) (node, error) {
	flags := native.Uint16(page[8:])
	n := node{page, flags == leafPage, int(native.Uint16(page[10:]))}
	next := pageHeaderSize + n.count*elementSize
	valid := (n.leaf || flags == branchPage) && n.count > 0 && next <= len(page)
	for i := 0; valid && i < n.count; i++ {
		start, keyEnd, end := n.bounds(i)
		valid = start == next && keyEnd > start && end <= len(page) && (i == 0 || bytes.Compare(n.key(i-1), n.key(i)) < 0)
		next = end
	}
	if !valid {
		return node{}, damaged("page %d is not a valid node", native.Uint64(page))
	}
	return n, nil
}

func (n node) element(i int) []byte { return n.page[pageHeaderSize+i*elementSize:] }
func (n node) flags(i int) uint32   { return native.Uint32(n.element(i)) }
func (n node) child(i int) pageID   { return pageID(native.Uint64(n.element(i)[8:])) }

func (n node) bounds(i int) (start, keyEnd, end int) {
	fields, valueSize := n.element(i), 0
	if n.leaf {
		fields, valueSize = fields[4:], int(native.Uint32(fields[12:]))
	}
	start = pageHeaderSize + i*elementSize + int(native.Uint32(fields))
	keyEnd = start + int(native.Uint32(fields[4:]))
	return start, keyEnd, keyEnd + valueSize
}

func (n node) key(i int) []byte {
	start, keyEnd, _ := n.bounds(i)
	return n.page[start:keyEnd:keyEnd]
}

func (n node) value(i int) []byte {
	_, keyEnd, end := n.bounds(i)
	return n.page[keyEnd:end:end]
}
