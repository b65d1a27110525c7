package trace

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

// columnNames lists, for each role, the names that mean it, without unit, spaces or letter case.
// The second list serves only if no column has a name from the first.
var columnNames = [roleCount][2]string{
	timeRole: {
		"time timestamp ts starttime arrival arrivaltime issuetime submittime datetime reltime relativetime unixtime epoch filetime",
		"t start elapsed elapsedtime when date",
	},
	opRole: {
		"op operation opcode optype operationtype iotype rw rwbs readwrite requesttype reqtype accesstype iswrite isread",
		"type direction dir action cmd command kind mode access io write read",
	},
	offsetRole: {
		"offset sector lba lbn address addr startsector startlba startoffset diskoffset sectornumber",
		"position pos off block blockno blocknumber blkno startblock location",
	},
	sizeRole: {
		"size length len iosize requestsize reqsize transfersize nbytes nrsector nrsectors nsectors numsectors sectorcount",
		"bytes sectors blocks count bcount blocksize bs",
	},
	diskRole:    {"disk disknumber diskid diskno device deviceid dev devno volume volumeid lun asu drive", ""},
	serviceRole: {"service servicetime", "latency lat responsetime response resptime duration"},
	metaRole:    {"meta metadata ismeta", ""},
	hostRole:    {"host hostname", ""},
	dateRole:    {"date", ""},
}

var timeUnitNames = map[string]time.Duration{
	"days": 24 * time.Hour, "h": time.Hour, "hours": time.Hour, "min": time.Minute, "minutes": time.Minute,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"ms": time.Millisecond, "msec": time.Millisecond, "millis": time.Millisecond, "milliseconds": time.Millisecond,
	"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond,
	"micros": time.Microsecond, "microseconds": time.Microsecond, "100ns": 100 * time.Nanosecond,
	"ns": time.Nanosecond, "nsec": time.Nanosecond, "nanos": time.Nanosecond, "nanoseconds": time.Nanosecond,
}

// Tools that print I/O sizes in KB mean 1024 bytes.
var sizeUnitNames = map[string]int64{
	"b": 1, "byte": 1, "bytes": 1, "sector": SectorSize, "sectors": SectorSize, "lba": SectorSize, "512b": SectorSize,
	"kb": units.KiB, "kib": units.KiB, "kbytes": units.KiB, "mb": units.MiB, "mib": units.MiB,
}

// ParseTimeUnit reads the name of a unit of time, such as s, ms, us, 100ns or ns.
func ParseTimeUnit(name string) (time.Duration, error) {
	if unit, ok := timeUnitNames[simplify(name)]; ok {
		return unit, nil
	}
	return 0, fmt.Errorf("%q is no unit of time: use days, h, min, s, ms, us, 100ns or ns", name)
}

// ParseSizeUnit reads bytes, sectors, KiB, or the size of a block such as 4KiB.
func ParseSizeUnit(name string) (int64, error) {
	if unit, ok := sizeUnitNames[simplify(name)]; ok {
		return unit, nil
	}
	if size, err := units.ParseSize(name); err == nil && size > 0 && size <= MaxLength {
		return int64(size), nil
	}
	return 0, fmt.Errorf("%q is no unit of size: use bytes, sectors, or a block's size such as 4KiB", name)
}

// CheckRole returns an error unless name can be a key of Options.Columns.
func CheckRole(name string) error {
	if !slices.Contains(roleNames[:gapRole], name) {
		return fmt.Errorf("%q is not one of %s", name, strings.Join(roleNames[:gapRole], ", "))
	}
	return nil
}

var notLetters = regexp.MustCompile(`[^\pL\d]+`)

func simplify(name string) string {
	// Byte B5 is µ in the Windows code pages.
	if strings.ToValidUTF8(name, "") != name {
		name = strings.ReplaceAll(name, "\xb5", "u")
	}
	return notLetters.ReplaceAllString(strings.ToLower(name), "")
}

// unitNamed returns the unit that word names for a column of role r, or 0.
func unitNamed(r role, word string) int64 {
	switch r {
	case timeRole, serviceRole:
		return int64(timeUnitNames[word])
	case offsetRole, sizeRole:
		return sizeUnitNames[word]
	}
	return 0
}

// rankName says whether a column name is in role r's first list (2), its second (1) or neither, and which unit it states.
func rankName(r role, name string) (rank int, unit int64) {
	for tier, list := range columnNames[r] {
		for stem := range strings.FieldsSeq(list) {
			if name == stem {
				return 2 - tier, impliedUnit(r, stem)
			}
			if rest, ok := strings.CutPrefix(name, stem); ok && len(stem) > 1 {
				if unit := unitNamed(r, strings.TrimPrefix(rest, "in")); unit != 0 {
					return 2 - tier, unit
				}
			}
			if rest, ok := strings.CutSuffix(name, stem); ok && len(rest) > 2 && unitNamed(r, rest) != 0 {
				return 2 - tier, unitNamed(r, rest)
			}
		}
	}
	if r == timeRole && len(name) > 1 && unitNamed(r, name) != 0 {
		return 1, unitNamed(r, name)
	}
	return 0, 0
}

func impliedUnit(r role, stem string) int64 {
	switch {
	case r != offsetRole && r != sizeRole:
		return 0
	case strings.Contains(stem, "sector") || strings.Contains(stem, "lb"):
		return SectorSize
	case strings.Contains(stem, "bytes"):
		return 1
	}
	return 0
}

// layoutFromHeader reports ok if cells name all four needed columns. The layout has those that it found.
func layoutFromHeader(cells [][]byte, chosen map[string]string) (found layout, ok bool, err error) {
	const maxColumns = 1024
	found = layout{format: "table", header: cells, width: len(cells)}
	if len(cells) > maxColumns || countFunc(cells, func(cell []byte) bool { return isNumber(cell) && isDigit(cell[0]) }) >= 2 {
		return found, false, nil
	}
	names := make([]string, len(cells))
	for i, cell := range cells {
		names[i] = simplify(string(cell))
	}
	for r, roleName := range roleNames {
		if want, given := chosen[roleName]; given {
			if found.columns[r] = findColumn(names, want); found.columns[r] > 0 {
				_, found.units[r] = rankName(role(r), names[found.columns[r]-1])
			} else if role(r) > sizeRole {
				err = fmt.Errorf("the header has no column %q for --columns %s", want, roleName)
			}
		}
	}
	for r, roleName := range roleNames {
		if _, given := chosen[roleName]; !given {
			if tie := found.pickColumn(role(r), names); tie > 0 && role(r) <= diskRole {
				err = fmt.Errorf("both %s and %s could be the %s: choose with --columns %s=NUMBER",
					quote(cells[found.columns[r]-1]), quote(cells[tie-1]), roleName, roleName)
			}
		}
	}
	// If --columns gives only numbers, any line has those columns, so a header must also name one.
	if len(found.missing()) > 0 || len(chosen) > 0 && !namesAnything(names, chosen) {
		return found, false, nil
	}
	found.adoptConventions(names)
	return found, true, err
}

func namesAnything(names []string, chosen map[string]string) bool {
	for _, want := range chosen {
		if slices.Contains(names, simplify(want)) && !allDigits([]byte(want)) {
			return true
		}
	}
	return slices.ContainsFunc(names, func(name string) bool {
		offset, _ := rankName(offsetRole, name)
		size, _ := rankName(sizeRole, name)
		return offset+size > 0
	})
}

func findColumn(names []string, want string) int {
	if number, err := strconv.Atoi(want); err == nil && number >= 1 && number <= len(names) {
		return number
	}
	return slices.Index(names, simplify(want)) + 1
}

// pickColumn gives role r the free column with the surest name, and returns another that is as sure, or 0.
func (l *layout) pickColumn(r role, names []string) (tie int) {
	best := 0
	for i, name := range names {
		rank, unit := rankName(r, name)
		switch {
		case rank == 0 || slices.Contains(l.columns[:], i+1):
		case rank > best:
			best, tie, l.columns[r], l.units[r] = rank, 0, i+1, unit
		case rank == best:
			tie = i + 1
		}
	}
	return tie
}

// adoptConventions applies what is known of headers that particular tools write.
func (l *layout) adoptConventions(names []string) {
	has := func(wanted ...string) bool {
		return !slices.ContainsFunc(wanted, func(name string) bool { return !slices.Contains(names, name) })
	}
	for _, format := range fixedFormats {
		if format.format == "MSR" && has("timestamp", "hostname", "disknumber", "responsetime") ||
			format.format == "blkreplay" && has("start", "sector", "length", "op") ||
			format.format == "SPC" && has("asu", "lba", "size", "timestamp") {
			l.format = format.format
			for r, unit := range format.units {
				if l.units[r] == 0 {
					l.units[r] = unit
				}
			}
			if format.more {
				l.width = 0
			}
		}
	}
	switch names[l.columns[opRole]-1] {
	case "iswrite", "write":
		l.ops = []string{"0", "1", "false", "true", "no", "yes"}
	case "isread", "read":
		l.ops = []string{"1", "0", "true", "false", "yes", "no"}
	}
}

// missing names the needed roles that have no column.
func (l *layout) missing() (names []string) {
	for r := range sizeRole + 1 {
		if l.columns[r] <= 0 {
			names = append(names, roleNames[r])
		}
	}
	return names
}

func (l *layout) missingError(header [][]byte) error {
	missing := l.missing()
	if len(missing) == 0 {
		missing = roleNames[:sizeRole+1]
	}
	return fmt.Errorf("the header %s names no column for the %s: say which it is, by name or number, with --columns %s=COLUMN",
		quote(bytes.Join(header, []byte(","))), strings.Join(missing, " or the "), strings.Join(missing, "=COLUMN,"))
}
