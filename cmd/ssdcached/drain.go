package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
)

func newDrainCommand() *cobra.Command {
	var asJSON, salvage bool
	cmd := &cobra.Command{
		Use:   "drain [VOLUME...]",
		Short: "Write all dirty data to the disks",
		Long: `Write to the disks all that they lack, for the named volumes or for all. It works with the daemon running or
stopped, and with --cache needs nothing but the cache device and the disks. A disk that we put to sleep and
that lacks nothing is not woken.

The exit status is 0 only if everything was written back, and each disk is still there.`,
		Example: `  ssdcached drain
  ssdcached drain --cache /dev/nvme0n1p3     # from a rescue system`,
	}
	flags, disk := addCacheFlags(cmd), addDiskFlags(cmd)
	cmd.Flags().BoolVar(&salvage, "salvage", false, "save what is valid from damaged metadata, and give up the rest")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options, err := cacheOptions(cmd, flags)
		if err != nil {
			return err
		}
		options.Salvage = salvage
		results, err := withProgress(cmd, "Draining", func(show func(daemon.Progress)) ([]daemon.Drained, error) {
			return daemon.Drain.Run(cmd.Context(), options, daemon.DrainRequest{Volumes: volumeRefs(args), Disk: *disk}, show)
		})
		if err != nil {
			return err
		}
		if asJSON {
			return printJSON(cmd, map[string]any{"volumes": results})
		}
		printDrained(cmd, results, salvage)
		return nil
	}
	return cmd
}

func printDrained(cmd *cobra.Command, results []daemon.Drained, salvage bool) {
	out, holds := cmd.OutOrStdout(), "has everything"
	if salvage {
		holds = "has all that could be found"
	}
	for _, v := range results {
		switch {
		case v.LostBytes > 0:
			fmt.Fprintf(out, "%s: dropped %v from the cache, and left %s as it is. Run fsck on it.\n", v.Name, units.Size(v.LostBytes), v.Disk)
		case v.WrittenBytes > 0:
			fmt.Fprintf(out, "%s: wrote back %v. %s %s.\n", v.Name, units.Size(v.WrittenBytes), v.Disk, cmp.Or(v.Caveat, holds))
		default:
			fmt.Fprintf(out, "%s: nothing was dirty. %s %s.\n", v.Name, v.Disk, cmp.Or(v.Caveat, holds))
		}
		if v.Device != "" {
			fmt.Fprintf(out, "  New writes to %s are cached again. To use the bare disk, run '%s'.\n", v.Device, again(cmd, "detach "+v.Name))
		}
	}
	if len(results) == 0 {
		fmt.Fprintln(out, "The cache has no volume, so nothing is dirty.")
	}
	if salvage {
		fmt.Fprintln(out, "If the metadata was damaged, some writes are lost: run fsck before mounting.")
	}
}
