package hdparm

import (
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	sgIO = 0x2285

	directionNone       = -1
	directionFromDevice = -3

	maxSense = 96

	statusGood           = 0x00
	statusCheckCondition = 0x02

	hostTimeout = 0x03
	// driverSense only says that there is sense data. The upper four bits are advice that old kernels gave.
	driverSense      = 0x08
	driverStatusMask = 0x0f
)

// sgHeader is struct sg_io_hdr of scsi/sg.h. Real pointers keep the buffers alive during the call.
type sgHeader struct {
	interfaceID   int32
	direction     int32
	commandLength uint8
	maxSense      uint8
	iovecCount    uint16
	dataLength    uint32
	data          *byte
	command       *byte
	sense         *byte
	timeoutMillis uint32
	flags         uint32
	packID        int32
	userPointer   uintptr
	status        uint8
	maskedStatus  uint8
	messageStatus uint8
	senseLength   uint8
	hostStatus    uint16
	driverStatus  uint16
	residual      int32
	duration      uint32
	info          uint32
}

// command is a SCSI command that sends no data to the drive.
type command struct {
	cdb        []byte
	dataLength int
	timeout    time.Duration
}

// reply is what came back from a command that reached the drive.
type reply struct {
	status byte
	sense  []byte
	data   []byte
}

func sendSGIO(file *os.File, c command) (reply, error) {
	sense, data := make([]byte, maxSense), make([]byte, c.dataLength)
	header := &sgHeader{
		interfaceID: 'S', direction: directionNone, timeoutMillis: uint32(c.timeout.Milliseconds()),
		command: &c.cdb[0], commandLength: uint8(len(c.cdb)), sense: &sense[0], maxSense: maxSense,
	}
	if len(data) > 0 {
		header.direction, header.data, header.dataLength = directionFromDevice, &data[0], uint32(len(data))
	}
	conn, err := file.SyscallConn()
	if err != nil {
		return reply{}, err
	}
	var errno unix.Errno
	if err := conn.Control(func(fd uintptr) {
		for errno = unix.EINTR; errno == unix.EINTR; {
			_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, sgIO, uintptr(unsafe.Pointer(header)))
		}
	}); err != nil {
		return reply{}, err
	}
	if err := header.deliveryError(errno); err != nil {
		return reply{}, err
	}
	received := len(data) - min(max(int(header.residual), 0), len(data))
	return reply{header.status, sense[:min(header.senseLength, maxSense)], data[:received]}, nil
}

// deliveryError tells why the command got no answer. The ioctl itself succeeds for a command that fails.
func (h *sgHeader) deliveryError(errno unix.Errno) error {
	switch driver := h.driverStatus & driverStatusMask; {
	case errno == unix.ENOTTY, errno == unix.EINVAL:
		return fmt.Errorf("the driver takes no SCSI commands: %w", errors.ErrUnsupported)
	case errno == unix.EPERM, errno == unix.EACCES:
		return fmt.Errorf("%w: it needs CAP_SYS_RAWIO", errno)
	case errno != 0:
		return errno
	case h.status == statusCheckCondition && h.senseLength > 0:
		return nil // some adapters report a host error beside the drive's own answer
	case h.hostStatus == hostTimeout:
		return os.ErrDeadlineExceeded
	case h.hostStatus != 0, driver != 0 && driver != driverSense:
		return fmt.Errorf("the adapter failed the command (host status %#02x, driver status %#02x)", h.hostStatus, h.driverStatus)
	}
	return nil
}
