package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/warm"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// warmFlags say what to warm or pin.
type warmFlags struct {
	volume, span   string
	metadata, json bool
}

func addWarmFlags(cmd *cobra.Command) *warmFlags {
	f := new(warmFlags)
	addConfigFlag(cmd)
	cmd.Flags().BoolVar(&f.metadata, "metadata", false, "take the tree's directories and inodes, not its files' contents")
	cmd.Flags().StringVar(&f.span, "range", "", "take bytes of the volume instead of paths, as `OFFSET+LENGTH`")
	cmd.Flags().StringVar(&f.volume, "volume", "", "the volume's `name`, where that cannot be told")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
	cmd.MarkFlagsMutuallyExclusive("metadata", "range")
	return f
}

// each finds the parts of a volume for each path, or for the range.
func (f *warmFlags) each(cmd *cobra.Command, paths []string, use func(daemon.Options, string, daemon.PinRequest) error) error {
	if (len(paths) == 0) == (f.span == "") {
		return wrongCall("name either paths on a mounted volume, or a --range")
	}
	options, err := cacheOptions(cmd, nil)
	if err != nil {
		return err
	}
	if f.span != "" {
		first, second, _ := strings.Cut(f.span, "+")
		offset, offsetErr := units.ParseSize(first)
		length, lengthErr := units.ParseSize(second)
		if offsetErr != nil || lengthErr != nil || length == 0 {
			return wrongCall("--range takes OFFSET+LENGTH, as in 1GiB+200MiB")
		}
		request := daemon.WarmRequest{Volume: volumeRef(f.volume), Data: []cache.Range{{Offset: int64(offset), Length: int64(length)}}}
		return use(options, f.span, daemon.PinRequest{WarmRequest: request, Name: f.span})
	}
	status, err := daemon.Status(cmd.Context(), options)
	if err != nil {
		return err
	} else if !status.Running {
		return fmt.Errorf("%w, so no volume is served. Start it with '%s'", control.ErrNotRunning, startCommand(cmd, options.Config))
	}
	finder := warm.Finder{
		Metadata: f.metadata, Warn: func(err error) { printWarnings(cmd, err.Error()) },
		Trace: func(ctx context.Context, volume string, report func([]blockio.Request, int64)) error {
			_, err := daemon.Trace.Run(ctx, options, volume, func(batch daemon.Batch) { report(batch.Requests, batch.Lost) })
			return err
		},
	}
	for _, v := range status.Volumes {
		if f.volume == "" || v.Name == f.volume {
			finder.Volumes = append(finder.Volumes, warm.Volume{Name: v.Name, Device: v.Device, Size: v.SizeBytes})
		}
	}
	for _, path := range paths {
		if _, err := os.Stat(path); err != nil {
			return err
		}
		path = control.Canonical(path)
		found, err := finder.Find(cmd.Context(), path)
		if err != nil {
			return err
		}
		for _, volume := range slices.Sorted(maps.Keys(found.Data)) {
			request := daemon.PinRequest{Name: f.pinName(path)}
			request.WarmRequest = daemon.WarmRequest{Volume: volume, Data: found.Data[volume], Metadata: found.Metadata[volume], AndKept: f.metadata}
			if !f.metadata {
				request.Paths = found.Paths
			}
			if err := use(options, path, request); err != nil {
				return err
			}
		}
	}
	return nil
}

func newWarmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "warm PATH...",
		Short: "Bring files, or a tree's metadata, into the cache",
		Long: `Bring files and directories of a mounted volume into the cache, so that using them does not wake the disk.
Warmed data can be evicted again: 'ssdcached pin' prevents that. The daemon gathers the metadata of ext4, XFS
and btrfs by itself; --metadata does it for other filesystems, or with watch-files off.`,
		Example: "  ssdcached warm /srv/media/music",
	}
	flags := addWarmFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var results []daemon.Warmed
		err := flags.each(cmd, args, func(options daemon.Options, name string, request daemon.PinRequest) error {
			result, err := withProgress(cmd, "Warming", func(show func(daemon.Progress)) (daemon.Warmed, error) {
				return daemon.Warm.Run(cmd.Context(), options, request.WarmRequest, show)
			})
			if results = append(results, result); err == nil && !flags.json {
				fmt.Fprintf(cmd.OutOrStdout(), "%s: %v is cached, in %v of sets.\n", plainText(name), units.Size(result.Bytes), units.Size(result.CacheBytes))
			}
			return err
		})
		if err == nil && flags.json {
			return printJSON(cmd, map[string]any{"warmed": results})
		}
		return err
	}
	return cmd
}
