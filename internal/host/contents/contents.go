// Package contents asks util-linux what a block device or file holds. That reads it, so it wakes a sleeping disk.
package contents

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Contents is what is on a device or file now.
type Contents struct {
	// Name is the UUIDs that blkid finds, as in "UUID=a UUID_SUB=b PTUUID=c", or "" if there are none.
	// Names are stored: their spelling must not change.
	Name string
	// Starts is where the partitions of the table begin, in bytes and in ascending order. The kernel's list may be older.
	Starts []int64
	// Pools is the sorted names, as PoolName spells them, of what the device and its partitions are members of.
	Pools []string
}

// Read examines the storage at path. Finding nothing is no error, but finding signatures that contradict each other
// is. It returns when ctx ends, even if the device never answers.
func Read(ctx context.Context, path string) (Contents, error) {
	var found Contents // the goroutine's, until it is done
	done := make(chan error, 1)
	// A process that waits for a device can't be killed, so it is left to this goroutine to collect.
	go func() {
		var err error
		found, err = read(ctx, path)
		done <- err
	}()
	var err error
	select {
	case err = <-done:
	case <-ctx.Done():
	}
	if err := cmp.Or(context.Cause(ctx), err); err != nil {
		return Contents{}, fmt.Errorf("can't tell what %s holds: %w", path, err)
	}
	return found, nil
}

func read(ctx context.Context, path string) (Contents, error) {
	path, err := filepath.Abs(path) // which also keeps it from looking like an option
	if err != nil {
		return Contents{}, err
	}
	file, err := openStorage(path)
	if err != nil {
		return Contents{}, err
	}
	defer file.Close()
	// The programs read through the page cache, which direct writes can leave stale, and are slowed by.
	forget := func() error { return unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }
	if err := forget(); err != nil {
		return Contents{}, err
	}
	defer func() { _ = forget() }()

	tags, err := probe(ctx, nil, path)
	if err != nil {
		return Contents{}, err
	}
	found := Contents{Name: nameOf(tags)}
	var partitions []span
	if table := tags["ID_PART_TABLE_TYPE"]; table != "" {
		if partitions, err = readTable(ctx, path, table); err != nil {
			return Contents{}, err
		}
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return Contents{}, err
	}
	pools := []string{PoolOf(tags)}
	for _, partition := range partitions {
		found.Starts = append(found.Starts, partition.start)
		// A bad sector in one partition must not keep the whole disk from being recognised.
		pool, _ := poolAt(ctx, file, partition.within(size))
		pools = append(pools, pool)
	}
	found.Pools = tidy(pools)
	return found, nil
}

func openStorage(path string) (*os.File, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if kind := info.Mode().Type(); kind != 0 && kind != os.ModeDevice {
		return nil, errors.New("it is neither a block device nor a regular file")
	}
	return os.Open(path)
}

var errAmbivalent = errors.New("it has the signatures of several formats")

// probe runs blkid. An open file, if given, is at inheritedPath.
func probe(ctx context.Context, file *os.File, path string, options ...string) (map[string]string, error) {
	const nothingFound, ambivalent = 2, 8
	result, err := run(ctx, file, "blkid", append(options, "-p", "-o", "udev", path)...)
	switch {
	case err != nil:
		return nil, err
	case result.status == ambivalent:
		return nil, fmt.Errorf("%w; 'wipefs %s' lists them", errAmbivalent, path)
	case result.status == 0, result.status == nothingFound && result.complaint == "":
		return parseTags(result.output), nil
	}
	return nil, result.failure()
}

func readTable(ctx context.Context, path, table string) ([]span, error) {
	arguments := []string{"--raw", "--noheadings", "--output", "START,SECTORS"}
	// A GPT's protective MBR and no GPT: in a file, that is how the image of a disk with large sectors looks.
	protectiveOnly := table == "PMBR"
	if protectiveOnly {
		arguments = append(arguments, "--sector-size", "4096")
	}
	// The dash has a partition taken for a disk, where partx would look it up in its disk's table.
	result, err := run(ctx, nil, "partx", append(arguments, "-", path)...)
	switch {
	case err != nil:
		return nil, err
	case result.status == 0:
		return parseTable(result.output)
	case protectiveOnly:
		return nil, nil
	}
	return nil, result.failure()
}
