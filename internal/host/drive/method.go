package drive

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/hdparm"
)

// Method is how a drive is stopped. The zero value means Auto.
type Method string

// The methods. docs/drives.md says which suits what.
const (
	Auto        Method = "auto"
	ATA16       Method = "ata16"
	ATA12       Method = "ata12"
	SCSIStandby Method = "scsi-standby"
	SCSIStop    Method = "scsi-stop"
	None        Method = "none"
)

// Methods lists every Method.
func Methods() []Method { return []Method{Auto, ATA16, ATA12, SCSIStandby, SCSIStop, None} }

func unknownMethod(text string) error {
	return fmt.Errorf("%q is not a way to stop a drive; choose auto, ata16, ata12, scsi-standby, scsi-stop or none", text)
}

func (m Method) String() string {
	if m == "" {
		return string(Auto)
	}
	return string(m)
}

func (m Method) protocol() hdparm.Protocol {
	switch m {
	case ATA16:
		return hdparm.ATA16
	case ATA12:
		return hdparm.ATA12
	}
	return hdparm.SCSI
}

// traits is what sysfs tells of a drive.
type traits struct {
	scsi       bool // driven by sd, as SATA, SAS and USB drives are
	ata        bool
	usb        bool
	jmicron    bool
	virtual    bool
	solidState bool
}

var virtualVendors = []string{"QEMU", "VMware", "VBOX", "Msft", "Google"}

func traitsOf(node sysfs.Node) traits {
	var t traits
	_, t.scsi = node.SCSIAttr("allow_restart")
	bridge, usb := node.USB()
	vendor := node.Attr("device/vendor")
	t.usb, t.jmicron, t.ata = usb, isJMicron(bridge), vendor == "ATA" && !usb
	t.virtual = slices.Contains(virtualVendors, vendor) && !usb
	// Bridges and SCSI targets often get this flag wrong.
	t.solidState = node.Attr("queue/rotational") == "0" && (t.ata || strings.HasPrefix(node.Name(), "nvme"))
	return t
}

// candidates lists the methods to try on a drive, in order, or says why there are none.
// Auto never picks SCSIStop: a drive stopped that way fails everyone's I/O.
func (t traits) candidates(method Method) (_ []Method, whyNone string) {
	auto := method == Auto
	switch {
	case method == None:
		return nil, "its method is set to none"
	case t.solidState && (auto || !t.scsi):
		return nil, "it is an SSD"
	case !t.scsi:
		return nil, "it is not a SATA, SAS or USB drive"
	case !auto:
		return []Method{method}, ""
	case t.virtual:
		return nil, "it is a virtual disk"
	case t.usb:
		return []Method{ATA16, ATA12, SCSIStandby}, ""
	case t.ata:
		return []Method{ATA16, ATA12}, ""
	}
	return []Method{SCSIStandby}, ""
}
