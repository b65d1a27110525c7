package main

import (
	"fmt"
	"log/slog"
	"math/bits"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

func newInitCommand() *cobra.Command {
	request := daemon.InitRequest{}
	request.Layout.SetSize = units.MiB
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Make a cache on an SSD, for a disk that keeps its data",
		Long: `Make an empty cache on an SSD, a partition or a file, and attach a disk to it. Nothing is written to the disk.
Without --cache and --backing, the cache and all its volumes come from the configuration file.

It refuses devices that are mounted or in use. Without --force it also refuses to wipe a filesystem, a partition table
or a file that is not blank, and to drop the volumes of an earlier cache. Even with it, it never wipes or forgets a cache
that may hold data which its disks lack. It refuses an encrypted disk unless the cache is encrypted too.

The space that the cache takes is trimmed.`,
		Example: `  ssdcached init --backing /dev/sda1 --cache /dev/nvme0n1p3
  ssdcached init --backing /dev/sda1 --cache /var/cache/media.cache --cache-size 100GiB`,
		Args: cobra.NoArgs,
	}
	flags := addCacheFlags(cmd)
	cmd.Flag("cache").Usage = "the SSD, partition or file that will hold the cache"
	volume := addVolumeFlags(cmd)
	cmd.Flags().Var((*units.Size)(&request.Layout.Size), "cache-size", "how much of the cache device to use, by default all; creates a file of that size")
	cmd.Flags().Var((*units.Size)(&request.Layout.SetSize), "set-size", "the unit of mapping and eviction: a power of two from 4KiB to 8MiB")
	cmd.Flag("cache-size").DefValue = ""
	cmd.Flags().BoolVar(&request.Force, "force", false, "wipe what the cache device holds, and drop earlier volumes that have nothing dirty")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		loaded, err := loadConfig(cmd, flags)
		if err != nil {
			return err
		}
		if request.Volumes, err = volumesToInit(loaded, *volume); err != nil {
			return err
		}
		switch set := request.Layout.SetSize; {
		case bits.OnesCount64(uint64(set)) != 1 || set < journal.MinSetSize || set > journal.MaxSetSize:
			return wrongCall("--set-size must be a power of two from %v to %v, and %d bytes is not", units.Size(journal.MinSetSize), units.Size(journal.MaxSetSize), set)
		case cmd.Flag("cache-size").Changed && request.Layout.Size == 0:
			return wrongCall("--cache-size is 0: leave it out to use the whole device")
		}
		result, err := daemon.Init(cmd.Context(), daemon.Options{Config: loaded, Log: slog.New(warningHandler{out: cmd.ErrOrStderr()})}, request)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		printWarnings(cmd, result.Warnings...)
		fmt.Fprintf(cmd.OutOrStdout(), "Made a cache of %v on %s.\n", units.Size(result.SizeBytes), result.Cache)
		for _, attached := range result.Volumes {
			printAttached(cmd, attached)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Next: %s\n", startCommand(cmd, loaded))
		return nil
	}
	return cmd
}

func volumesToInit(c *config.Config, given daemon.AttachRequest) ([]daemon.AttachRequest, error) {
	volumes := []daemon.AttachRequest{given}
	if given.Path == "" {
		volumes = daemon.VolumesOf(c)
		for i := range volumes {
			volumes[i].Settings = given.Settings
		}
	}
	switch {
	case c.Cache == "":
		return nil, wrongCall("name the SSD with --cache, or in the configuration file")
	case len(volumes) == 0 || given.Path == "" && given.Name != "":
		return nil, wrongCall("name the disk with --backing, or list it in the configuration file")
	}
	return volumes, nil
}
