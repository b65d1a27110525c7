package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/lvm"
	"github.com/ssdcached/ssdcached/internal/host/reclaim"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/systemctl"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
)

// mountPatience bounds the delay of a boot by a mount that is marked nofail, such as one that asks for a passphrase.
const mountPatience = 90 * time.Second

func newSystemCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "system", Short: "Steps that the shipped units and udev rules run", Hidden: true}
	add := func(use, short string, count int, run func(*cobra.Command, []string) error) {
		cmd.AddCommand(&cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(count), RunE: run})
	}
	add("generate DIR", "Order the units after the mounts that the daemon needs", 1, generateUnits)
	add("await-mounts", "Wait for the filesystems on the volumes", 0, awaitMounts)
	add("finish-shutdown", "Leave no device waiting for a daemon", 0, func(cmd *cobra.Command, _ []string) error {
		return withLog(cmd, func(log *slog.Logger) error { return daemon.FinishShutdown(cmd.Context(), log) })
	})
	add("serve-last FILE", "Serve the devices that are still in use, until the power goes", 1, func(cmd *cobra.Command, args []string) error {
		return withLog(cmd, func(log *slog.Logger) error {
			return daemon.ServeLast(cmd.Context(), args[0], log, func() { fmt.Fprintln(cmd.OutOrStdout(), "drained") })
		})
	})
	add("watch-files", "Tell the daemon about the files on its volumes", 0, watchFiles)
	add("lvm-volume DEVICE UUID", "Make LVM use the physical volume on a volume", 2, func(cmd *cobra.Command, args []string) error {
		return lvm.UseVolume(cmd.Context(), args[0], args[1])
	})
	add("lvm-disk DEVICE UUID", "Make LVM use a disk that is no longer cached", 2, func(cmd *cobra.Command, args []string) error {
		return lvm.UseDisk(cmd.Context(), args[0], args[1])
	})
	return cmd
}

// withLog gives a log that outlives the journal.
func withLog(cmd *cobra.Command, run func(*slog.Logger) error) error {
	signal.Ignore(syscall.SIGPIPE)
	out := daemon.NewLogWriter(cmd.ErrOrStderr())
	defer out.Close()
	return run(slog.New(slog.NewTextHandler(out, nil)))
}

func generateUnits(cmd *cobra.Command, args []string) error {
	dir, cache := configuredStateDir(cmd), ""
	if loaded, err := loadConfig(cmd, nil); err == nil {
		cache = loaded.Cache
	}
	cache = daemon.RecordedCache(dir, cache)
	if cache != "" && !sysfs.Within(cache, "/dev") {
		cache = control.Canonical(cache)
	}
	return systemctl.Generate(sysfs.Host, args[0], control.Canonical(dir), cache)
}

func awaitMounts(cmd *cobra.Command, _ []string) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), mountPatience)
	defer cancel()
	if err := systemctl.AwaitMounts(ctx); err != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "the boot goes on without waiting for the mounts:", err)
	}
	return nil
}

func watchFiles(cmd *cobra.Command, _ []string) error {
	log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{ReplaceAttr: func(_ []string, attr slog.Attr) slog.Attr {
		if attr.Key == slog.TimeKey || attr.Key == slog.LevelKey { // the daemon's log adds its own
			return slog.Attr{}
		}
		return attr
	}}))
	if err := errors.Join(reclaim.BecomeOrdinary(), os.WriteFile("/proc/self/comm", []byte(daemon.WatcherName), 0)); err != nil {
		log.Warn("it keeps some of the daemon's privileges", "error", err)
	}
	return watcher.Run(cmd.Context(), daemon.Hints{StateDir: stateDir(cmd)}, log)
}
