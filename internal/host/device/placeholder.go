package device

import (
	"slices"
	"strings"
)

// sharedSerials begin the serial numbers that a bridge's firmware gives to every unit, or to a whole batch.
var sharedSerials = []string{
	"152D00539000", "DD564198838", "DB98765432", // JMicron
	"12345678", "235678C218CA", // ASMedia
	"AA00000000000489", // flash drives
}

// isPlaceholder tells whether an identity of a whole device is one that many devices have.
func isPlaceholder(identity string) bool {
	switch kind, name, _ := strings.Cut(identity, ":"); kind {
	case "serial":
		return isFiller(name)
	case "usb": // vendor:product:serial:unit
		fields := strings.Split(name, ":")
		return len(fields) == 4 && isFiller(fields[2])
	case "wwid":
		switch form, id, _ := strings.Cut(name, "."); form {
		case "naa": // the first digit gives the format
			return id != "" && isFiller(id[1:])
		case "t10": // vendor, model, serial
			return isFiller(id[strings.LastIndex(id, "_")+1:])
		default:
			return isFiller(id)
		}
	}
	return false
}

func isFiller(serial string) bool {
	// Shorter ones are chosen by people, as for the disks of a virtual machine.
	const shortest = 6
	if len(serial) < shortest {
		return false
	}
	serial = strings.ToUpper(serial)
	core := strings.Trim(serial, "0")
	begins := func(prefix string) bool {
		return strings.HasPrefix(serial, prefix) || strings.HasPrefix(core, prefix)
	}
	return len(core) <= 2 || strings.Trim(core, core[:1]) == "" ||
		strings.Contains("123456789ABCDEF", core) || strings.Contains("FEDCBA987654321", core) ||
		slices.ContainsFunc(sharedSerials, begins)
}
