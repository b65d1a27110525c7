package driver

import (
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
)

// The driver's numbers, from linux/nbd-netlink.h and linux/nbd.h.
const (
	familyName = "nbd"

	commandConnect     = 1
	commandDisconnect  = 2
	commandReconfigure = 3

	attrIndex       = 1
	attrSize        = 2
	attrSectorSize  = 3
	attrTimeout     = 4
	attrServerFlags = 5
	attrClientFlags = 6
	attrSockets     = 7
	attrDeadTimeout = 8
	attrBackend     = 10

	socketItem = 1
	socketFd   = 1

	disconnectOnClose = 1 << 1
)

// dial fails with os.ErrNotExist if the driver is not loaded.
func dial() (*genetlink.Conn, genetlink.Family, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, genetlink.Family{}, err
	}
	family, err := conn.GetFamily(familyName)
	if err != nil {
		_ = conn.Close()
		return nil, family, err
	}
	return conn, family, nil
}

// send runs one command on the device. The kernel refuses to reconfigure one that has another label.
func (d Device) send(command uint8, more func(*netlink.AttributeEncoder)) error {
	attributes := netlink.NewAttributeEncoder()
	attributes.Uint32(attrIndex, uint32(d.Number))
	attributes.String(attrBackend, d.Label)
	if more != nil {
		more(attributes)
	}
	data, err := attributes.Encode()
	if err != nil {
		return err
	}
	conn, family, err := dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	message := genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}
	// Only a connect has a reply of its own, and that comes only if it succeeds.
	flags := netlink.Request | netlink.Acknowledge
	if command == commandConnect {
		flags = netlink.Request
	}
	if _, err = conn.Execute(message, family.ID, flags); errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w; run as root, with CAP_SYS_ADMIN", err)
	}
	return err
}

func addSocket(attributes *netlink.AttributeEncoder, fd int) {
	attributes.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(socketItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(socketFd, uint32(fd))
			return nil
		})
		return nil
	})
}
