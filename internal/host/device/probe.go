package device

import (
	"io"
	"slices"
)

// probeSpan is how much of each end of a device can hold a signature.
const probeSpan = 512 << 10

// signature is a format's magic bytes and where they may be. Negative offsets count from the end.
type signature struct {
	name    string
	magic   string
	offsets []int64
}

const mdMagic = "\xfc\x4e\x2b\xa9"

func signatures(size int64) []signature {
	// before gives an offset that lies some way before the device's end, rounded down.
	before := func(distance, alignment int64) int64 { return size&^(alignment-1) - distance - size }
	at := func(offsets ...int64) []int64 { return offsets }
	swapOffsets := at(4096-10, 8192-10, 16384-10, 65536-10) // the end of the first page, for each page size
	var zfsOffsets []int64                                  // the uberblock ring of the first label
	for offset := int64(128 << 10); offset < 256<<10; offset += 1024 {
		zfsOffsets = append(zfsOffsets, offset)
	}
	return []signature{
		{"an ext2, ext3 or ext4 filesystem", "\x53\xef", at(1080)},
		{"an XFS filesystem", "XFSB", at(0)},
		{"a btrfs filesystem", "_BHRfS_M", at(65600)},
		{"an F2FS filesystem", "\x10\x20\xf5\xf2", at(1024)},
		{"a NILFS2 filesystem", "\x02\x00\x00\x00\x00\x00\x34\x34", at(1024, before(4096, 4096))},
		{"a bcachefs filesystem", "\xc6\x85\x73\xf6\x66\xce\x90\xa9", at(4120)},
		{"a JFS filesystem", "JFS1", at(32768)},
		{"a ReiserFS filesystem", "ReIsEr", at(8244, 65588)},
		{"a GFS2 filesystem", "\x01\x16\x19\x70", at(65536)},
		{"an OCFS2 filesystem", "OCFSV2", at(1024, 2048, 4096, 8192)},
		{"an NTFS filesystem", "NTFS    ", at(3)},
		{"an exFAT filesystem", "EXFAT   ", at(3)},
		{"a FAT filesystem", "FAT32   ", at(82)},
		{"a FAT filesystem", "FAT1", at(54)},
		{"an HFS+ filesystem", "H+\x00\x04", at(1024)},
		{"an HFS+ filesystem", "HX\x00\x05", at(1024)},
		{"an APFS container", "NXSB", at(32)},
		{"an ISO 9660 filesystem", "CD001", at(32769)},
		{"a UDF filesystem", "BEA01", at(32769)},
		{"a SquashFS filesystem", "hsqs", at(0)},
		{"an EROFS filesystem", "\xe2\xe1\xf5\xe0", at(1024)},
		{"a ZFS pool member", "\x0c\xb1\xba\x00\x00\x00\x00\x00", zfsOffsets},
		{"a Ceph BlueStore device", "bluestore block device", at(0)},
		{"an md RAID member", mdMagic, at(0, 4096, before(8192, 4096), before(65536, 65536))}, // 1.1, 1.2, 1.0, 0.90
		{"an Intel RAID member", "Intel Raid ISM Cfg Sig. ", at(-1024, -8192)},
		{"a DDF RAID member", "\xde\x11\xde\x11", at(-512)},
		{"an LVM physical volume", "LABELONE", at(0, 512, 1024, 1536)},
		{"a LUKS encrypted volume", "LUKS\xba\xbe", at(0)},
		{"a LUKS encrypted volume", "SKUL\xba\xbe", at(16<<10, 32<<10, 64<<10, 128<<10, 256<<10)},
		{"a BitLocker encrypted volume", "-FVE-FS-", at(3)},
		{"swap space", "SWAPSPACE2", swapOffsets},
		{"swap space", "SWAP-SPACE", swapOffsets},
		{"a hibernation image", "S1SUSPEND", swapOffsets},
		{"a bcache device", "\xc6\x85\x73\xf6\x4e\x1a\x45\xca", at(4120)},
		{"a qcow disk image", "QFI\xfb", at(0)},
		{"a GPT partition table", "EFI PART", at(512, 4096, -512, -4096)},
	}
}

// Storage is what Probe reads.
type Storage interface {
	io.ReaderAt
	Size() int64
}

// Probe lists the known formats whose signatures are on the storage, in words such as "an XFS filesystem".
// It reads both ends, so it wakes a sleeping disk. An empty list does not prove that the storage is unused.
func Probe(storage Storage) ([]string, error) {
	size := storage.Size()
	span := min(size, probeSpan)
	head, tail := Buffer(int(span)), Buffer(int(span))
	if n, err := storage.ReadAt(head, 0); n < len(head) {
		return nil, err
	}
	if n, err := storage.ReadAt(tail, size-span); n < len(tail) {
		return nil, err
	}
	holds := func(magic string, offset int64) bool {
		p := head
		if offset < 0 {
			p, offset = tail, span+offset
		}
		return offset >= 0 && offset+int64(len(magic)) <= span && string(p[offset:][:len(magic)]) == magic
	}
	// A cache's label passes for an external ext4 journal of no size. Whether a cache is behind it is the engine's to say.
	if holds("ssdcached\x00", 1144) && holds("\x00\x00\x00\x00", 1028) {
		clear(head[1024:1144])
	}
	var found []string
	for _, s := range signatures(size) {
		if !slices.Contains(found, s.name) && slices.ContainsFunc(s.offsets, func(offset int64) bool { return holds(s.magic, offset) }) {
			found = append(found, s.name)
		}
	}
	// GPT disks and FAT and NTFS boot sectors carry this mark too.
	if len(found) == 0 && holds("\x55\xaa", 510) {
		found = append(found, "an MBR partition table")
	}
	return found, nil
}
