package wear

import (
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	nvmeAdminCommand = 0xc0484e41 // NVME_IOCTL_ADMIN_CMD
	nvmeGetLogPage   = 0x02
	nvmeHealthLog    = 0x02
	nvmeWholeDrive   = 0xffffffff
	nvmeHealthSize   = 512
)

// nvmeCommand is struct nvme_passthru_cmd of linux/nvme_ioctl.h.
type nvmeCommand struct {
	opcode     uint8
	_          [3]uint8
	namespace  uint32
	_          [2]uint64
	data       uint64
	_          uint32
	dataLength uint32
	dword10    uint32
	_          [7]uint32
}

func readNVMe(path string) (Report, error) {
	// Read-only, because udev probes a drive whenever a writable descriptor of it is closed.
	file, err := os.Open(path)
	if err != nil {
		return Report{}, err
	}
	defer file.Close()
	log := new([nvmeHealthSize]byte)
	var pinner runtime.Pinner // the kernel gets its address as a number
	pinner.Pin(log)
	defer pinner.Unpin()
	command := nvmeCommand{
		opcode: nvmeGetLogPage, namespace: nvmeWholeDrive, data: uint64(uintptr(unsafe.Pointer(log))),
		dataLength: nvmeHealthSize, dword10: (nvmeHealthSize/4-1)<<16 | nvmeHealthLog,
	}
	switch status, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), nvmeAdminCommand, uintptr(unsafe.Pointer(&command))); {
	case errno != 0:
		return Report{}, fmt.Errorf("read the health log of %s: %w", path, errno)
	case status != 0:
		return Report{}, fmt.Errorf("%s refused its health log with the status %#x", path, status)
	}
	return parseNVMe(log), nil
}

// nvmeWarnings are the bits of the first byte. That of temperature is left out: it passes, and a new SSD is no cure.
var nvmeWarnings = [...]string{
	0: "its spare blocks are running out",
	2: "its reliability is degraded",
	3: "it has become read-only",
	4: "its protection against a power cut has failed",
}

func parseNVMe(log *[nvmeHealthSize]byte) Report {
	const warnings, spare, spareThreshold, used = 0, 3, 4, 5
	r := Report{Used: percent(log[used])}
	// Virtual drives leave both at zero.
	if log[spare] <= 100 && log[spareThreshold] <= 100 && log[spare]|log[spareThreshold] != 0 {
		r.Spare, r.SpareThreshold = percent(log[spare]), percent(log[spareThreshold])
	}
	for bit, words := range nvmeWarnings {
		if words != "" && log[warnings]>>bit&1 != 0 {
			r.Warnings = append(r.Warnings, words)
		}
	}
	return r
}
