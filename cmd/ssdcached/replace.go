package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/progress"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
)

func newReplaceCacheCommand() *cobra.Command {
	var request daemon.ReplaceRequest
	cmd := &cobra.Command{
		Use:   "replace-cache",
		Short: "Move the cache to another SSD, under mounted volumes",
		Long: `Move the cache to another SSD, partition or file of any size, and erase the old one. It works with the daemon
running or stopped, and gives a cache back to volumes whose SSD has failed, or went missing with nothing dirty.

It drains the volumes, has their requests wait for a moment, and then copies what was cached, hottest first.
Pins, settings and counters carry over. The new device is checked as by 'init'.

A crash or an interrupt at any point loses no write. Run the same command again to finish.`,
		Example: `  ssdcached replace-cache --cache /dev/nvme1n1p1
  ssdcached replace-cache --cache /srv/fast/media.cache --cache-size 500GiB`,
		Args: cobra.NoArgs,
	}
	addConfigFlag(cmd)
	cmd.Flags().Var((*pathFlag)(&request.Path), "cache", "the `SSD`, partition or file that will hold the cache")
	cmd.Flags().Var((*units.Size)(&request.Size), "cache-size", "how much of the new device to use, by default all; creates a file of that size")
	cmd.Flag("cache-size").DefValue = ""
	cmd.Flags().BoolVar(&request.Force, "force", false, "wipe what the new device holds, unless that is a cache with dirty data")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case request.Path == "":
			return wrongCall("name the new SSD with --cache")
		case cmd.Flag("cache-size").Changed && request.Size == 0:
			return wrongCall("--cache-size is 0: leave it out to use the whole device")
		}
		options, err := cacheOptions(cmd, nil)
		if err != nil {
			return err
		}
		result, err := replaceWithProgress(cmd, options, request)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		printReplaced(cmd, result)
		return nil
	}
	return cmd
}

// replaceWithProgress shows a bar for each step.
func replaceWithProgress(cmd *cobra.Command, options daemon.Options, request daemon.ReplaceRequest) (daemon.Replaced, error) {
	var bar *progress.Bar
	var shown string
	defer func() { bar.Stop() }()
	return daemon.ReplaceCache(cmd.Context(), options, request, func(p daemon.ReplaceProgress) {
		if p.Step != shown {
			bar.Stop()
			bar, shown = progress.Start(cmd.ErrOrStderr(), p.Step), p.Step
		}
		bar.Update(p.Done, p.Total)
	})
}

func printReplaced(cmd *cobra.Command, result daemon.Replaced) {
	out := cmd.OutOrStdout()
	if result.Earlier {
		fmt.Fprintf(out, "The cache was moved to %s earlier.\n", result.Cache)
	} else {
		fmt.Fprintf(out, "Moved to a cache of %v on %s, and copied %v to it.\n", units.Size(result.SizeBytes), result.Cache, units.Size(result.CopiedBytes))
	}
	for _, path := range result.Erased {
		fmt.Fprintf(out, "%s is erased, and can be removed.\n", path)
	}
	printWarnings(cmd, result.Warnings...)
}
