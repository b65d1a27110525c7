package wear

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/ssdcached/ssdcached/pkg/hdparm"
)

const (
	sectorSize     = 512
	solidStatePage = 7
)

// makers says which SMART attributes count down from 100 with wear and with the spare blocks, or 0 for none.
// No standard fixes that, and another maker's drive may keep a temperature or a zero under the same number.
var makers = []struct {
	model       *regexp.Regexp
	life, spare byte
}{
	{regexp.MustCompile(`(?i)^Samsung (SSD|MZ)`), 177, 179},
	{regexp.MustCompile(`^INTEL SSD`), 233, 232},
	{regexp.MustCompile(`^(Crucial_|Micron_|CT\d+[BM]X)`), 202, 0},
}

func readATA(path, model string) (Report, error) {
	drive, err := hdparm.Open(path)
	if err != nil {
		return Report{}, err
	}
	defer drive.Close()
	statistics, statisticsErr := drive.Statistics(solidStatePage)
	values, thresholds, err := drive.Attributes(hdparm.ATA16)
	if values == nil && statisticsErr != nil {
		return Report{}, fmt.Errorf("%s: %w", path, err)
	}
	return parseATA(model, statistics, values, thresholds), nil
}

// parseATA passes over a sector that is missing or garbled.
func parseATA(model string, statistics, values, thresholds []byte) (r Report) {
	const preFailure, flags, value, threshold = 1, 1, 3, 1
	attributes, limits := entries(values), entries(thresholds)
	remaining := func(id byte) *int {
		if a := attributes[id]; a != nil && a[value] <= 100 {
			return percent(a[value])
		}
		return nil
	}
	for _, maker := range makers {
		if !maker.model.MatchString(model) {
			continue
		}
		if left := remaining(maker.life); left != nil {
			r.Used = new(100 - *left)
		}
		if r.Spare = remaining(maker.spare); r.Spare != nil && limits[maker.spare] != nil && limits[maker.spare][threshold] <= 100 {
			r.SpareThreshold = percent(limits[maker.spare][threshold])
		}
	}
	r.Used = cmp.Or(enduranceUsed(statistics), r.Used)
	for _, id := range slices.Sorted(maps.Keys(attributes)) {
		// The thresholds 0, 254 and 255 are no limits.
		if a, limit := attributes[id], limits[id]; limit != nil && a[flags]&preFailure != 0 && limit[threshold] > 0 && limit[threshold] < 254 && a[value] <= limit[threshold] {
			r.Warnings = append(r.Warnings, fmt.Sprintf("its SMART attribute %d has reached the maker's limit", id))
		}
	}
	return r
}

// enduranceUsed reads the one figure that the standard has.
func enduranceUsed(page []byte) *int {
	const pageNumber, value, flags, supportedAndValid = 2, 8, 15, 0xc0
	if len(page) != sectorSize || page[pageNumber] != solidStatePage || page[flags]&supportedAndValid != supportedAndValid {
		return nil
	}
	return percent(page[value])
}

// entries returns the table in a sector of SMART values or thresholds, by attribute.
func entries(sector []byte) map[byte][]byte {
	const first, count, size = 2, 30, 12
	var sum byte
	for _, b := range sector {
		sum += b
	}
	if len(sector) != sectorSize || sum != 0 {
		return nil
	}
	table := map[byte][]byte{}
	for entry := range slices.Chunk(sector[first:][:count*size], size) {
		if entry[0] != 0 {
			table[entry[0]] = entry
		}
	}
	return table
}
