package drive

import (
	"slices"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// jmicron makes USB bridges of which some reset on a SMART read.
const jmicron = "152d"

// rebadged lists, by USB vendor, the products that smartmontools' drivedb.h knows as JMicron's bridges or as taking
// their commands.
var rebadged = map[string][]string{
	"0080": {"0578"},
	"043e": {"70f1"},                                                         // LG
	"04e8": {"1f05", "1f06", "1f08", "1f0a", "2f03", "2f06", "6032"},         // Samsung
	"059b": {"0274", "0277", "0278", "0470", "0475", "047a", "0571", "0575"}, // Iomega
	"059f": {"0951", "1019", "101d", "1021", "102a"},                         // LaCie
	"067b": {"2507", "3507"},                                                 // Prolific
	"07ab": {"fc85", "fc88", "fcd6", "fcda"},                                 // Freecom
	"18a5": {"0227", "022a", "022b"},                                         // Verbatim
	"4971": {"1011", "ce17"},                                                 // Hitachi
	"a152": {"b566"},
	"ab12": {"34cd"},
}

func isJMicron(bridge sysfs.USB) bool {
	return bridge.Vendor == jmicron || slices.Contains(rebadged[bridge.Vendor], bridge.Product)
}
