package device

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const mapperControl = "/dev/mapper/control"

var errBadStatus = errors.New("the device mapper's answer is malformed")

// mapperTargets lists the types of a device-mapper device's targets. It asks for their status and not for the table,
// which would hold the keys.
func mapperTargets(node sysfs.Node) ([]string, error) {
	fd, err := open(mapperControl, unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: mapperControl, Err: err}
	}
	defer unix.Close(fd)
	const smallest, largest = 16 << 10, 64 << 20
	for size := smallest; size <= largest; size *= 4 {
		buffer := Buffer(size)
		header := (*unix.DmIoctl)(unsafe.Pointer(&buffer[0]))
		*header = unix.DmIoctl{
			Version: [3]uint32{unix.DM_VERSION_MAJOR}, Data_size: uint32(size), Data_start: unix.SizeofDmIoctl, Dev: node.Number(),
			Flags: unix.DM_NOFLUSH_FLAG, // or else a thin pool writes its metadata to answer
		}
		if err := ioctl(fd, unix.DM_TABLE_STATUS, unsafe.Pointer(header)); err != nil {
			return nil, &fs.PathError{Op: "ioctl", Path: mapperControl, Err: err}
		}
		if header.Flags&unix.DM_BUFFER_FULL_FLAG == 0 {
			return parseTargets(buffer[min(header.Data_start, uint32(size)):], header.Target_count)
		}
	}
	return nil, errBadStatus
}

// parseTargets follows a chain of struct dm_target_spec, each of which says where in the data the next begins.
func parseTargets(data []byte, count uint32) (types []string, _ error) {
	const nextAt, typeAt = unsafe.Offsetof(unix.DmTargetSpec{}.Next), unsafe.Offsetof(unix.DmTargetSpec{}.Target_type)
	var at, earliest uint64
	for range count {
		if at < earliest || at+unix.SizeofDmTargetSpec > uint64(len(data)) {
			return nil, errBadStatus
		}
		spec := data[at:][:unix.SizeofDmTargetSpec]
		name, _, _ := bytes.Cut(spec[typeAt:], []byte{0})
		types = append(types, string(name))
		at, earliest = uint64(binary.NativeEndian.Uint32(spec[nextAt:])), at+unix.SizeofDmTargetSpec
	}
	return types, nil
}
