package contents

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// nameParts pairs each part of a name with the property that blkid and udev give it as. The _ENC forms have any
// space or quote escaped.
var nameParts = []struct{ label, property string }{
	{"UUID", "ID_FS_UUID_ENC"}, {"UUID_SUB", "ID_FS_UUID_SUB_ENC"}, {"PTUUID", "ID_PART_TABLE_UUID"},
}

// Property is one of udev's properties of a device.
type Property struct{ Key, Value string }

// Properties gives the properties that udev sets on a device whose contents have this name.
func Properties(name string) []Property {
	parts := parseTags(strings.ReplaceAll(name, " ", "\n"))
	var properties []Property
	for _, part := range nameParts {
		if value := parts[part.label]; value != "" {
			properties = append(properties, Property{part.property, value})
		}
	}
	return properties
}

func nameOf(tags map[string]string) string {
	var parts []string
	for _, part := range nameParts {
		if value := tags[part.property]; value != "" {
			parts = append(parts, part.label+"="+strings.ReplaceAll(value, " ", `\x20`))
		}
	}
	return strings.Join(parts, " ")
}

func parseTags(output string) map[string]string {
	tags := map[string]string{}
	for line := range strings.Lines(output) {
		if key, value, ok := strings.Cut(strings.TrimSuffix(line, "\n"), "="); ok {
			tags[key] = value
		}
	}
	return tags
}

func parseStarts(output string) ([]int64, error) {
	const unit = 512 // whatever the device's sector size
	var starts []int64
	for field := range strings.FieldsSeq(output) {
		sector, err := strconv.ParseInt(field, 10, 64)
		if err != nil || sector < 0 || sector > math.MaxInt64/unit {
			return nil, fmt.Errorf("partx gave %q as the start of a partition", field)
		}
		starts = append(starts, sector*unit)
	}
	slices.Sort(starts)
	return slices.Compact(starts), nil
}
