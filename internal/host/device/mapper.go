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

// Target is one line of a device-mapper device's table, in bytes.
type Target struct {
	Start, Length int64
	Type          string
	// Parameters may hold a key. They are wiped once the visit is over.
	Parameters []byte
}

// MapperTable visits the targets of a device-mapper device.
func MapperTable(node sysfs.Node, visit func(Target) error) error {
	return askMapper(node, unix.DM_STATUS_TABLE_FLAG|unix.DM_SECURE_DATA_FLAG, visit)
}

// mapperTargets lists the targets' types. It asks for their status and not for the table, which would hold the keys.
func mapperTargets(node sysfs.Node) (types []string, err error) {
	err = askMapper(node, 0, func(t Target) error { types = append(types, t.Type); return nil })
	return types, err
}

func askMapper(node sysfs.Node, flags uint32, visit func(Target) error) error {
	fd, err := open(mapperControl, unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return &fs.PathError{Op: "open", Path: mapperControl, Err: err}
	}
	defer unix.Close(fd)

	const smallest, largest = 16 << 10, 64 << 20
	for size := smallest; size <= largest; size *= 4 {
		buffer := Buffer(size)
		defer clear(buffer)
		header := (*unix.DmIoctl)(unsafe.Pointer(&buffer[0]))
		*header = unix.DmIoctl{
			Version: [3]uint32{unix.DM_VERSION_MAJOR}, Data_size: uint32(size), Data_start: unix.SizeofDmIoctl, Dev: node.Number(),
			Flags: flags | unix.DM_NOFLUSH_FLAG, // or else a thin pool writes its metadata to answer
		}
		if err := ioctl(fd, unix.DM_TABLE_STATUS, unsafe.Pointer(header)); err != nil {
			return &fs.PathError{Op: "ioctl", Path: mapperControl, Err: err}
		}
		if header.Flags&unix.DM_BUFFER_FULL_FLAG == 0 {
			return parseTargets(buffer[min(header.Data_start, uint32(size)):], header.Target_count, visit)
		}
	}
	return errBadStatus
}

// parseTargets follows a chain of struct dm_target_spec, each of which says where in the data the next begins.
func parseTargets(data []byte, count uint32, visit func(Target) error) error {
	var at, earliest uint64
	for range count {
		var spec unix.DmTargetSpec
		if at < earliest || at > uint64(len(data)) {
			return errBadStatus
		} else if _, err := binary.Decode(data[at:], binary.NativeEndian, &spec); err != nil {
			return errBadStatus
		}
		earliest = at + unix.SizeofDmTargetSpec
		parameters, _, _ := bytes.Cut(data[earliest:], []byte{0})
		err := visit(Target{int64(spec.Sector_start) * sysfs.SectorSize, int64(spec.Length) * sysfs.SectorSize, unix.ByteSliceToString(spec.Target_type[:]), parameters})
		if err != nil {
			return err
		}
		at = uint64(spec.Next)
	}
	return nil
}
