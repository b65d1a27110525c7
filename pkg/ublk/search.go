package ublk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const classDir = "/sys/class"

// locate finds the owner's device, and needs the driver only if there is a device to ask about.
func locate(ctx context.Context, owner uint64) (control, deviceInfo, error) {
	if !mayOwnDevices() {
		return control{}, deviceInfo{}, ErrNotFound
	}
	numbers, err := deviceNumbers(classDir)
	if err != nil {
		return control{}, deviceInfo{}, err
	}
	if len(numbers) == 0 {
		return control{}, deviceInfo{}, ErrNotFound
	}
	c, err := newControl(ctx)
	if err != nil {
		return c, deviceInfo{}, err
	}
	info, err := search(ctx, numbers, owner, c.info)
	return c, info, err
}

// mayOwnDevices counts root even without CAP_SYS_ADMIN, since an earlier process may have had it.
func mayOwnDevices() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return os.Geteuid() == 0 || err != nil || sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

// find looks for the owner's device among all that exist.
func (c control) find(ctx context.Context, owner uint64) (deviceInfo, error) {
	numbers, err := deviceNumbers(classDir)
	if err != nil {
		return deviceInfo{}, err
	}
	return search(ctx, numbers, owner, c.info)
}

func search(ctx context.Context, numbers []uint32, owner uint64, ask func(context.Context, uint32) (deviceInfo, error)) (deviceInfo, error) {
	var unanswered error
	for _, number := range numbers {
		switch info, err := ask(ctx, number); {
		case errors.Is(err, refusal{unix.ENODEV}): // deleted since
		case errors.Is(err, refusal{unix.EINVAL}): // the answer for an unprivileged device, which ours never are
		case err != nil:
			unanswered = errors.Join(unanswered, fmt.Errorf("ask about %s: %w", blockPath(number), err))
		case info.owner == owner && owner != 0:
			return info, nil
		}
	}
	if unanswered != nil {
		return deviceInfo{}, unanswered
	}
	return deviceInfo{}, ErrNotFound
}

func deviceNumbers(classes string) (numbers []uint32, _ error) {
	entries, err := os.ReadDir(classes + "/ublk-char")
	if errors.Is(err, fs.ErrNotExist) { // the module is not loaded, unless sysfs is missing altogether
		_, err = os.Stat(classes)
	}
	if err != nil {
		return nil, fmt.Errorf("list the ublk devices: %w", err)
	}
	for _, entry := range entries {
		if number, err := strconv.ParseUint(strings.TrimPrefix(entry.Name(), "ublkc"), 10, 32); err == nil {
			numbers = append(numbers, uint32(number))
		}
	}
	return numbers, nil
}
