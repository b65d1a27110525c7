package device

import (
	"bytes"
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Seeking is safe beside other calls: each seek returns its own answer, and no I/O uses the descriptor's position.

// Written is false if a range lies past the storage's present end, touches a hole in a file, or can't be checked.
// After ErrCutShort it tells what is left from what merely reads as zeros.
func (f *File) Written(offset, length int64) bool {
	if offset < 0 || length < 0 || !f.enter() {
		return false
	}
	defer f.leave()
	var end int64
	var err error
	if f.regular {
		end, err = unix.Seek(f.fd, offset, unix.SEEK_HOLE) // the file's end counts as a hole
	} else {
		end, err = f.deviceLength()
	}
	return err == nil && length <= end-offset
}

// Hole is true if a range of a regular file is certain to be all zeros. It reads no data.
func (f *File) Hole(offset, length int64) bool {
	if !f.regular || offset < 0 || length < 0 || !f.enter() {
		return false
	}
	defer f.leave()
	end, err := unix.Seek(f.fd, offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) { // no data follows, which is also the answer past the end of a file cut short
		end, err = unix.Seek(f.fd, 0, unix.SEEK_END)
	}
	return err == nil && length <= end-offset
}

// DiscardZeroes is true only if Discard is certain to leave zeros. No block device promises that.
func (f *File) DiscardZeroes() bool {
	if !f.regular || !f.enter() {
		return false
	}
	defer f.leave()
	return f.punches()
}

// filesystemPunches goes by the kind of filesystem, as a trial would change the file's times and wake its disk.
func (f *File) filesystemPunches() bool {
	const zfsMagic = 0x2fc12fc1
	var filesystem unix.Statfs_t
	var stat unix.Stat_t
	if unix.Fstatfs(f.fd, &filesystem) != nil || unix.Fstat(f.fd, &stat) != nil {
		return false
	}
	switch uint32(filesystem.Type) {
	case unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC, unix.TMPFS_MAGIC, zfsMagic:
		return true
	case unix.EXT4_SUPER_MAGIC: // shared with the ext2 driver, which can't
		node, ok := sysfs.Host.ByNumber(stat.Dev)
		return ok && unix.Access(sysfs.Host.Path("sys/fs/ext4", node.Name()), unix.F_OK) == nil
	}
	return false
}

// Blank tells whether this is a regular file that holds nothing but zeros.
func (f *File) Blank() (bool, error) {
	if !f.enter() {
		return false, f.pathError("read", fs.ErrClosed)
	}
	defer f.leave()
	if !f.regular {
		return false, nil
	}
	chunk := Buffer(maxBounce)
	for offset := int64(0); ; {
		data, err := unix.Seek(f.fd, offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return true, nil
		}
		if err != nil {
			return false, f.pathError("read", err)
		}
		// Not ReadAt, which leaves out the last part of a sector.
		offset = data &^ (pageSize - 1)
		n, err := unix.Pread(f.fd, chunk, offset)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return false, f.rangeError("read", offset, int64(len(chunk)), err)
		case bytes.Count(chunk[:n], []byte{0}) < n:
			return false, nil
		}
		f.bytesRead.Add(int64(n))
		offset = max(offset+int64(n), data+1)
	}
}
