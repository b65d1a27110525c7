package contents

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// poolKinds maps blkid's types whose members all carry one UUID. An LVM physical volume's UUID is its own.
var poolKinds = map[string]string{"btrfs": "btrfs", "bcachefs": "bcachefs", "zfs_member": "zfs", "linux_raid_member": "md"}

// PoolName spells the name of something that may span devices, as in "btrfs:UUID". The spelling must not change.
func PoolName(kind, id string) string { return kind + ":" + id }

// PoolOf names the pool that a device with these properties from blkid or udev is a member of, or gives "".
func PoolOf(properties map[string]string) string {
	kind, uuid := poolKinds[properties["ID_FS_TYPE"]], properties["ID_FS_UUID_ENC"]
	if kind == "" || uuid == "" {
		return ""
	}
	return PoolName(kind, uuid)
}

// span is a range of a disk, in bytes.
type span struct{ start, length int64 }

func (s span) within(size int64) span { return span{s.start, min(s.length, size-s.start)} }

// Pools is Contents.Pools for a disk of which only some parts, by offset, are known. The rest counts as zeros, and
// each partition as reaching to the next. It touches no disk.
func Pools(ctx context.Context, size int64, parts map[int64][]byte, starts []int64) ([]string, error) {
	pools, err := poolsOfImage(ctx, size, parts, starts)
	if err := cmp.Or(context.Cause(ctx), err); err != nil {
		return nil, fmt.Errorf("can't tell which pools the disk is a member of: %w", err)
	}
	return pools, nil
}

func poolsOfImage(ctx context.Context, size int64, parts map[int64][]byte, starts []int64) ([]string, error) {
	image, err := imageOf(size, parts)
	if err != nil {
		return nil, err
	}
	defer image.Close()
	var pools []string
	for _, place := range places(size, starts) {
		if allZeros(parts, place) {
			continue
		}
		pool, err := poolAt(ctx, image, place)
		if err != nil {
			return nil, err
		}
		pools = append(pools, pool)
	}
	return tidy(pools), nil
}

// imageOf makes a sparse file in memory.
func imageOf(size int64, parts map[int64][]byte) (*os.File, error) {
	fd, err := unix.MemfdCreate("disk", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	image := os.NewFile(uintptr(fd), "the disk's image")
	for offset, part := range parts {
		if err == nil {
			_, err = image.WriteAt(part, offset)
		}
	}
	if err := errors.Join(err, image.Truncate(size)); err != nil {
		image.Close()
		return nil, err
	}
	return image, nil
}

// places lists the whole disk and its partitions.
func places(size int64, starts []int64) []span {
	list, end := []span{{0, size}}, size
	for _, start := range slices.Backward(slices.Sorted(slices.Values(starts))) {
		if 0 < start && start < end {
			list, end = append(list, span{start, end - start}), start
		}
	}
	return list
}

func allZeros(parts map[int64][]byte, place span) bool {
	for offset, part := range parts {
		from, to := max(0, place.start-offset), min(int64(len(part)), place.start+place.length-offset)
		if from < to && bytes.Count(part[from:to], []byte{0}) < int(to-from) {
			return false
		}
	}
	return true
}

// poolAt gives "" for a place with contradicting signatures, from which udev assembles nothing either.
func poolAt(ctx context.Context, disk *os.File, place span) (string, error) {
	if place.length <= 0 {
		return "", nil
	}
	tags, err := probe(ctx, disk, inheritedPath, "--offset", fmt.Sprint(place.start), "--size", fmt.Sprint(place.length))
	if errors.Is(err, errAmbivalent) {
		return "", nil
	}
	return PoolOf(tags), err
}

func tidy(pools []string) (sorted []string) {
	for _, pool := range pools {
		if pool != "" {
			sorted = append(sorted, pool)
		}
	}
	slices.Sort(sorted)
	return slices.Compact(sorted)
}
