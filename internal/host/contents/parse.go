package contents

import (
	"cmp"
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

// parseTable reads partx's starts and sizes. It gives one partition for each start, in ascending order.
func parseTable(output string) ([]span, error) {
	const unit = 512 // whatever the device's sector size
	var partitions []span
	for line := range strings.Lines(output) {
		var numbers []int64
		for field := range strings.FieldsSeq(line) {
			sectors, err := strconv.ParseInt(field, 10, 64)
			if err != nil || sectors < 0 || sectors > math.MaxInt64/unit {
				return nil, fmt.Errorf("partx gave %q as the start or size of a partition", field)
			}
			numbers = append(numbers, sectors*unit)
		}
		if len(numbers) != 2 {
			return nil, fmt.Errorf("partx gave %q as the start and size of a partition", line)
		}
		partitions = append(partitions, span{numbers[0], numbers[1]})
	}
	slices.SortStableFunc(partitions, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	return slices.CompactFunc(partitions, func(a, b span) bool { return a.start == b.start }), nil
}
