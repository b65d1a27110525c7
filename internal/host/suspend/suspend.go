// Package suspend lets a machine suspend while programs use the devices that this process serves.
//
// The kernel freezes all processes at once, and cannot freeze one that waits for a request. With the
// server frozen that wait never ends, so the suspend fails after 20 seconds. A request left in flight
// can also keep a CPU from going offline, for ever. So the users have to stop before the server does.
//
// The kernel gives a process no notice of a suspend. The hooks of a service manager are not always
// there, and come while it still needs other services. So this package waits for the very write to
// /sys/power/state, whoever makes it:
//
//  1. fanotify reports a program that opens the file, which is then followed with ptrace (sleeper.go).
//  2. As it is about to write, the other processes are paused (pause.go) and the devices fall quiet (quiet.go).
//  3. The write goes ahead. It returns after the resume, and the processes go on.
//
// The kernel undoes all of this if the server dies, which is why no cgroup is frozen.
package suspend

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const (
	statePath = "/sys/power/state"

	// Neither limit counts the time asleep. Together they stay below the three minutes of systemd's watchdogs.
	quietLimit = time.Minute // for the devices to fall quiet
	writeLimit = time.Minute // for the kernel's own sync, which might wait for a process that is paused
)

// Guard prepares each suspend and hibernation in the background, until ctx ends. It needs
// CAP_SYS_ADMIN and CAP_SYS_PTRACE. On a machine that cannot suspend it does nothing.
func Guard(ctx context.Context, log *slog.Logger) error {
	state, err := os.Stat(statePath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	opens, err := watchOpens(statePath)
	if err != nil {
		return fmt.Errorf("watch %s with fanotify: %w", statePath, err)
	}
	context.AfterFunc(ctx, func() { _ = opens.Close() })
	go guard{state, opens, log}.run(ctx)
	return nil
}

// watchOpens makes each open of a file wait for an answer, or for the returned file to be closed.
func watchOpens(path string) (*os.File, error) {
	fd, err := unix.FanotifyInit(unix.FAN_CLASS_CONTENT|unix.FAN_REPORT_TID|unix.FAN_CLOEXEC|unix.FAN_NONBLOCK, unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.FanotifyMark(fd, unix.FAN_MARK_ADD, unix.FAN_OPEN_PERM, unix.AT_FDCWD, path); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "fanotify"), nil
}

type guard struct {
	state fs.FileInfo
	opens *os.File
	log   *slog.Logger
}

func (g guard) run(ctx context.Context) {
	defer g.opens.Close()
	for {
		var event unix.FanotifyEventMetadata
		if err := binary.Read(g.opens, binary.NativeEndian, &event); err != nil {
			if ctx.Err() == nil {
				g.log.Warn("a suspend may fail from now on while a volume is busy", "error", err)
			}
			return
		}
		// A thread in another pid namespace has no number here.
		if thread := int(event.Pid); thread != 0 && !opensToRead(thread) {
			if err := follow(thread, g.state, func() func() { return g.prepare(ctx, thread) }); err != nil {
				g.log.Warn("this suspend may fail if a volume is busy", "error", err)
			}
		}
		// It fails only if the opener has been killed.
		_ = binary.Write(g.opens, binary.NativeEndian, unix.FanotifyResponse{Fd: event.Fd, Response: unix.FAN_ALLOW})
		_ = unix.Close(int(event.Fd))
	}
}

// prepare returns once the machine is ready for the sleeper's write. Call resume when that has returned.
func (g guard) prepare(ctx context.Context, sleeper int) (resume func()) {
	paused, resume := context.WithTimeout(ctx, quietLimit+writeLimit)
	quieting, cancel := context.WithTimeout(paused, quietLimit)
	defer cancel()
	began := time.Now()
	if err := pauseAll(quieting, startPause(paused, sleeper)); err != nil {
		resume()
		g.log.Warn("the volumes did not fall quiet, so this suspend may fail. No data is at risk", "error", err)
	} else {
		g.log.Info("the volumes are quiet for a suspend", "took", time.Since(began).Round(time.Millisecond))
	}
	return resume
}

// pauseAll goes round again for the processes that were born meanwhile.
func pauseAll(ctx context.Context, p *pause) error {
	for first := true; ; first = false {
		added, err := p.extend(ctx)
		if err != nil || added == 0 && !first {
			return err
		}
		if err := writeOut(ctx); err != nil {
			return err
		}
		if err := awaitQuiet(ctx, func() (traffic, error) { return readTraffic(sysfs.Host) }); err != nil {
			return err
		}
	}
}
