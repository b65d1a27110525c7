package ublk

import (
	"context"
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSearchSaysNotFoundOnlyWhenSure(t *testing.T) {
	const deleted, unprivileged, unanswered, theirs, ours = 0, 1, 2, 3, 4
	ask := func(_ context.Context, number uint32) (deviceInfo, error) {
		failures := map[uint32]error{deleted: refusal{unix.ENODEV}, unprivileged: refusal{unix.EINVAL}, unanswered: unix.EINVAL}
		return deviceInfo{number: number, owner: uint64(number)}, failures[number]
	}
	for want, numbers := range map[error][]uint32{
		nil:         {deleted, unprivileged, unanswered, theirs, ours},
		ErrNotFound: {deleted, unprivileged, theirs},
		unix.EINVAL: {unanswered, theirs},
	} {
		if info, err := search(t.Context(), numbers, ours, ask); !errors.Is(err, want) || err == nil && info.number != ours {
			t.Errorf("among %d: device %d, %v; want %v", numbers, info.number, err, want)
		}
	}
}

func TestNoModuleIsNotTheSameAsNoSysfs(t *testing.T) {
	dir := t.TempDir()
	if numbers, err := deviceNumbers(dir); err != nil || len(numbers) > 0 {
		t.Errorf("no module: %d, %v", numbers, err)
	}
	if _, err := deviceNumbers(dir + "/missing"); err == nil {
		t.Error("no sysfs: no error")
	}
}
