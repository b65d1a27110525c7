package device

import (
	"bytes"
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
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
		n, err := f.transfer(unix.SYS_PREADV2, chunk, offset, 0)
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
