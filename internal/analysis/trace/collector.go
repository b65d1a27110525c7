package trace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

const (
	// checkEvery is how many requests pass between two looks at the context.
	checkEvery = 1 << 14
	// diskAlignment keeps two disks out of one set or extent.
	diskAlignment = units.GiB
	maxDiskName   = 256
)

var errInterrupted = errors.New("interrupted")

// collector takes what the parsers find, holds it to the limits and sums it up.
type collector struct {
	ctx     context.Context
	options Options
	info    Info
	spool   *spool

	disks       []Disk // by number, in the order of appearance
	numbers     map[string]uint16
	stages      []stageCounts // by disk number; nil unless the input holds blktrace events
	added       int64
	first, last int64 // the earliest and latest time
	disordered  int64

	empty   map[uint16]*stageCounts // by disk number, the events that move no data
	leftOut []tally
	lost    int64 // events that the tracer dropped
}

func (c *collector) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(c.info.Notes, text) {
		c.info.Notes = append(c.info.Notes, text)
	}
}

// diskKey is the same for spellings that a person would take for one name. A path is taken as it is.
func diskKey(name string) string {
	if strings.HasPrefix(name, "/") {
		return name
	}
	parts := strings.Split(strings.ToLower(norm.NFKC.String(strings.ToValidUTF8(name, ""))), "/")
	for i, part := range parts {
		parts[i] = strings.TrimRight(part, ".\x00")
	}
	return strings.Join(parts, "/")
}

func (c *collector) diskNumber(name []byte) (uint16, error) {
	if number, known := c.numbers[string(name)]; known {
		return number, nil
	}
	key := diskKey(string(name))
	number, known := c.numbers[key]
	switch {
	case known:
		return number, nil
	case len(c.disks) == MaxDisks:
		return 0, fmt.Errorf("the trace names more than %d disks, the limit", MaxDisks)
	case len(name) > maxDiskName:
		return 0, fmt.Errorf("the disk's name is longer than %d bytes, the limit", maxDiskName)
	}
	number = uint16(len(c.disks))
	c.numbers[key], c.numbers[string(name)] = number, number
	c.disks = append(c.disks, Disk{Name: string(name)})
	return number, nil
}

// wanted reports whether Options.Disk names the disk, in full or by what follows its last slash.
func (c *collector) wanted(disk uint16) bool {
	name, want := c.disks[disk].Name, c.options.Disk
	return want == "" || strings.EqualFold(name, want) || strings.EqualFold(name[strings.LastIndexByte(name, '/')+1:], want)
}

// skip counts a request that moves no data.
func (c *collector) skip(disk uint16) {
	if c.wanted(disk) {
		c.info.Skipped++
	}
}

// add checks and keeps r, with the given place.
func (c *collector) add(r record, offset, length int64) error {
	switch {
	case length == 0:
		c.skip(r.disk)
		return nil
	case length > MaxLength:
		return fmt.Errorf("a request of %v is past the limit of %v: check the size's unit (--size-unit)", units.Size(length), units.Size(MaxLength))
	case offset > MaxSize-length:
		return fmt.Errorf("an offset of %v is past the limit of %v: check its unit (--offset-unit)", units.Size(offset), units.Size(MaxSize))
	case !c.wanted(r.disk):
		return nil
	case c.added == MaxRequests:
		return fmt.Errorf("the trace has more than %d requests, the limit: cut it, or pick one disk with --disk", MaxRequests)
	}
	if r.time < c.last {
		c.disordered++
	}
	c.first, c.last = min(c.first, r.time), max(c.last, r.time)
	if uint64(c.last-c.first) > uint64(MaxDuration) {
		return errTooLong
	}
	r.offset, r.length, r.order = offset, uint32(length), uint32(c.added)
	if c.added++; c.added%checkEvery == 0 && c.ctx.Err() != nil {
		return errInterrupted
	}
	if r.stage == whole {
		c.count(r)
	} else {
		c.countStage(r)
	}
	return c.spool.add(r)
}

var errTooLong = errors.New("the times span more than 10 years, the limit: check this time and the unit (--time-unit)")

func (c *collector) count(r record) {
	disk := &c.disks[r.disk]
	disk.Size = max(disk.Size, r.offset+int64(r.length))
	c.info.Requests++
	if r.op == Write {
		c.info.Writes++
		c.info.WriteBytes += int64(r.length)
	} else {
		c.info.Reads++
		c.info.ReadBytes += int64(r.length)
	}
	if r.service > 0 {
		c.info.Timed++
	}
}

func (c *collector) finish() (*Reader, error) {
	c.countEmptyEvents()
	if c.stages != nil {
		if err := c.joinEvents(); err != nil {
			return nil, err
		}
	} else if c.disordered > 0 {
		c.note("%d rows were out of time order and have been sorted.", c.disordered)
	}
	if c.info.Requests == 0 {
		if c.options.Disk != "" && len(c.disks) > 0 {
			return nil, fmt.Errorf("no read or write is on a disk called %q. The trace names %s", c.options.Disk, listDisks(c.disks))
		}
		c.info.Notes = []string{"the trace holds no read or write."}
		c.noteLeftOut()
		return nil, errors.New(strings.TrimSuffix(strings.Join(c.info.Notes, " "), "."))
	}
	c.noteLeftOut()
	if err := c.layOutDisks(); err != nil {
		return nil, err
	}
	c.info.Duration = time.Duration(c.last - c.first)
	return &Reader{ctx: c.ctx, info: c.info, spool: c.spool, origin: c.first, disks: c.disks}, c.spool.finish()
}

// layOutDisks places the disks by name, so that the order of rows does not move them.
func (c *collector) layOutDisks() error {
	var used []*Disk
	for number, disk := range c.disks {
		if disk.Size > 0 {
			used = append(used, &c.disks[number])
		}
	}
	slices.SortFunc(used, func(x, y *Disk) int {
		a, b := strings.ToLower(x.Name), strings.ToLower(y.Name)
		return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
	})
	for _, disk := range used {
		disk.Base = (c.info.Size + diskAlignment - 1) / diskAlignment * diskAlignment
		c.info.Disks = append(c.info.Disks, *disk)
		if c.info.Size = disk.Base + disk.Size; c.info.Size > MaxSize {
			return fmt.Errorf("the disks together are larger than %v, the limit: pick one with --disk", units.Size(MaxSize))
		}
	}
	if len(used) > 1 {
		c.note("The trace has %d disks (%s), taken together as one. Pick one with --disk.", len(used), listDisks(c.info.Disks))
	}
	return nil
}

func listDisks(disks []Disk) string {
	const shown = 8
	var names []string
	for _, disk := range disks[:min(len(disks), shown)] {
		names = append(names, quote([]byte(disk.Name)))
	}
	if len(disks) > shown {
		names = append(names, fmt.Sprintf("and %d more", len(disks)-shown))
	}
	return strings.Join(names, ", ")
}

// quote makes a trace's text safe and short enough for a terminal.
func quote(text []byte) string {
	const shown = 60
	if len(text) > shown {
		return fmt.Sprintf("%q...", text[:shown])
	}
	return fmt.Sprintf("%q", text)
}
