package watcher

import (
	"encoding/binary"
	"fmt"
	"iter"
	"os"

	"golang.org/x/sys/unix"
)

// Masks of events.
const (
	closes  = unix.FAN_CLOSE_WRITE | unix.FAN_CLOSE_NOWRITE
	changes = unix.FAN_MODIFY | unix.FAN_CLOSE_WRITE | unix.FAN_ATTRIB | unix.FAN_CREATE | unix.FAN_DELETE | unix.FAN_MOVE | unix.FAN_Q_OVERFLOW
	uses    = unix.FAN_OPEN | unix.FAN_ACCESS | unix.FAN_MODIFY
)

// handle names a directory without holding it.
type handle struct {
	kind  int32
	bytes string
}

// fileID is a name in a directory, or with "." the directory.
type fileID struct {
	dir  handle
	name string
}

// event may stand for several of one process, in an unknown order.
type event struct {
	mask uint64
	pid  int
	file fileID
}

// markFilesystem also sees the mounts of containers. Its events hold nothing open.
func markFilesystem(dir int) (*os.File, error) {
	group, err := unix.FanotifyInit(unix.FAN_CLASS_NOTIF|unix.FAN_REPORT_DFID_NAME|unix.FAN_CLOEXEC|unix.FAN_NONBLOCK, unix.O_RDONLY)
	if err != nil {
		return nil, fmt.Errorf("fanotify: %w", err)
	}
	const mask = (uses | closes | changes | unix.FAN_ONDIR) &^ unix.FAN_Q_OVERFLOW
	if err := unix.FanotifyMark(group, unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, mask, dir, ""); err != nil {
		_ = unix.Close(group)
		return nil, fmt.Errorf("fanotify: %w", err)
	}
	return os.NewFile(uintptr(group), "fanotify"), nil
}

// parseEvents reads each struct fanotify_event_metadata, and the fanotify_event_info_fid that follows it.
func parseEvents(data []byte) iter.Seq[event] {
	const sizeAt, kindAt, handleAt = 12, 16, 20 // in the latter
	ne := binary.NativeEndian
	return func(yield func(event) bool) {
		for len(data) >= unix.FAN_EVENT_METADATA_LEN {
			length := int64(ne.Uint32(data))
			if length < unix.FAN_EVENT_METADATA_LEN || length > int64(len(data)) {
				return
			}
			e, info := event{mask: ne.Uint64(data[8:]), pid: int(int32(ne.Uint32(data[20:])))}, data[unix.FAN_EVENT_METADATA_LEN:length]
			if len(info) > handleAt && info[0] == unix.FAN_EVENT_INFO_TYPE_DFID_NAME {
				if size := int64(ne.Uint32(info[sizeAt:])); size < int64(len(info)-handleAt) {
					e.file = fileID{handle{int32(ne.Uint32(info[kindAt:])), string(info[handleAt:][:size])}, unix.ByteSliceToString(info[handleAt+size:])}
				}
			}
			if data = data[length:]; !yield(e) {
				return
			}
		}
	}
}

func handleOf(root int, dir string) (handle, error) {
	h, _, err := unix.NameToHandleAt(root, dir, 0)
	if err != nil {
		return handle{}, err
	}
	return handle{h.Type(), string(h.Bytes())}, nil
}
