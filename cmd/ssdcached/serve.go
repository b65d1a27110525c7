package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve the volumes, and let their disks sleep",
		Long: `Serve each volume as /dev/ublkbN, or /dev/nbdN without ublk, and put its disk to sleep when nothing needs it.
The daemon stays in the foreground and logs to standard error. It takes over the devices that an earlier one left behind.

SIGTERM and SIGINT write all dirty data back and then stop, unless --keep-dirty is given; a further SIGINT
gives up on that. SIGUSR2 stops at once and leaves the devices waiting for the next daemon, as for an upgrade.
SIGHUP reloads the configuration file.`,
		Example: `  ssdcached serve --idle 10min
  ssdcached serve --nbd /run/ssdcached/nbd.sock`,
		Args: cobra.NoArgs,
	}
	addConfigFlag(cmd)
	flags := config.AddFlags(cmd, append([]string{"cache", "listen", "nbd", "pprof", "keep-dirty", "watch-files", "watch-wear", "checksums", "fill-budget"}, config.SettingNames()...)...)
	disk := addDiskFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		hangups, handovers := make(chan os.Signal, 1), make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		signal.Notify(handovers, syscall.SIGUSR2)
		signal.Ignore(syscall.SIGPIPE)

		load := func() (*config.Config, error) { return loadConfig(cmd, flags) }
		loaded, broken, err := loadLastGood(cmd, flags)
		if err != nil {
			return err
		}
		out := daemon.NewLogWriter(cmd.ErrOrStderr())
		defer out.Close()
		return daemon.Serve(cmd.Context(), daemon.ServeOptions{
			Options: daemon.Options{Config: loaded, Log: slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{ReplaceAttr: timeUnlessJournal}))},
			Version: buildVersion(), Disk: *disk, Broken: broken, Reload: load, Hangups: hangups, Handovers: handovers,
			Impatience: func() context.Context {
				ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
				context.AfterFunc(ctx, stop)
				return ctx
			},
		})
	}
	return cmd
}

// timeUnlessJournal leaves the time to systemd's journal, which adds its own.
func timeUnlessJournal(_ []string, attr slog.Attr) slog.Attr {
	if attr.Key == slog.TimeKey && os.Getenv("JOURNAL_STREAM") != "" && os.Getenv("NOTIFY_SOCKET") != "" {
		return slog.Attr{}
	}
	return attr
}
