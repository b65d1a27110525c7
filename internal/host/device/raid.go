package device

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// defaultBitmapPass is md's, in md-bitmap.c.
const defaultBitmapPass = 5 * time.Second

// MapperRAID is a dm-raid target, of which LVM RAID is made. It is an md array that shows no md directory.
type MapperRAID struct {
	Action     string        // as in md/sync_action
	BitmapPass time.Duration // between passes over its bitmap, or 0 if it has none
	Failed     []string      // the devices of failed members, as MAJOR:MINOR
}

// MapperRAIDs describes the dm-raid targets of a device-mapper device, if it has any.
func MapperRAIDs(node sysfs.Node) (raids []MapperRAID, _ error) {
	var statuses, tables []string
	collect := func(lines *[]string) func(Target) error {
		return func(t Target) error {
			if t.Type == "raid" {
				*lines = append(*lines, string(t.Parameters))
			}
			return nil
		}
	}
	if err := askMapper(node, 0, collect(&statuses)); err != nil || len(statuses) == 0 {
		return nil, err
	}
	if err := MapperTable(node, collect(&tables)); err != nil {
		return nil, err
	} else if len(tables) != len(statuses) {
		return nil, errBadStatus
	}
	var tick unix.Timespec // the coarse clock moves once a jiffy
	if err := unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &tick); err != nil {
		return nil, err
	}
	for i, status := range statuses {
		raid, err := parseRAID(status, tables[i], time.Duration(tick.Nano()))
		if err != nil {
			return nil, err
		}
		raids = append(raids, raid)
	}
	return raids, nil
}

// parseRAID reads what raid_status in the kernel's dm-raid.c writes:
//
//	status: TYPE MEMBERS HEALTH PROGRESS ACTION ...    with a letter of HEALTH for each member
//	table:  TYPE COUNT PARAMETER... MEMBERS METADATA DATA METADATA DATA ...
func parseRAID(statusText, tableText string, jiffy time.Duration) (MapperRAID, error) {
	status, table := strings.Fields(statusText), strings.Fields(tableText)
	if len(status) < 5 || len(table) < 2 {
		return MapperRAID{}, errBadStatus
	}
	health := status[2]
	count, err := strconv.Atoi(table[1])
	if err != nil || count < 0 || count != len(table)-3-2*len(health) {
		return MapperRAID{}, errBadStatus
	}
	parameters, devices := table[2:2+count], table[3+count:]
	pass := defaultBitmapPass
	if i := slices.Index(parameters, "daemon_sleep"); i >= 0 {
		jiffies, err := strconv.ParseUint(table[2+i+1], 10, 32) // not milliseconds, as the kernel's manual has it
		if err != nil {
			return MapperRAID{}, errBadStatus
		}
		pass = time.Duration(jiffies) * jiffy
	}
	raid := MapperRAID{Action: status[4]}
	for i := range len(health) {
		metadata, data := devices[2*i], devices[2*i+1]
		if metadata != "-" && status[0] != "raid0" {
			raid.BitmapPass = pass
		}
		if health[i] == 'D' {
			raid.Failed = append(raid.Failed, metadata, data)
		}
	}
	return raid, nil
}
