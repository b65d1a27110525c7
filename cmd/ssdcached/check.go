package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Verify a stopped cache, and change nothing",
		Long: `Verify a stopped cache's metadata by recovering it in memory, and compare all its data with the checksums. It changes
nothing and touches no disk.

The exit status is 0 if the cache can be served and drained without loss, dirty or not, and 1 otherwise.`,
		Args: cobra.NoArgs,
	}
	flags := addCacheFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		options, err := cacheOptions(cmd, flags)
		if err != nil {
			return err
		}
		report, err := withProgress(cmd, "Reading the data", func(show func(daemon.Progress)) (daemon.CheckReport, error) {
			return daemon.Check(cmd.Context(), options, func(done, total int64) { show(daemon.Progress{Done: done, Total: total}) })
		})
		if err != nil {
			return err
		}
		verdict := checkVerdict(cmd, report)
		if *asJSON {
			return errors.Join(verdict, printJSON(cmd, report))
		}
		printCheck(cmd.OutOrStdout(), report)
		if verdict == nil && report.BadCleanBytes > 0 {
			fmt.Fprintf(cmd.OutOrStdout(), "%v of clean data on %s is garbled or unreadable. The disks have it, so nothing is lost; if this goes on, run 'ssdcached replace-cache'.\n",
				units.Size(report.BadCleanBytes), report.Cache)
		} else if verdict == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "The cache on %s is sound.\n", report.Cache)
		}
		return verdict
	}
	return cmd
}

func printCheck(out io.Writer, report daemon.CheckReport) {
	const mostPlaces = 20
	if !report.Stopped {
		fmt.Fprintln(out, "Note: the cache was not stopped in good order; the next start recovers it")
	}
	for _, finding := range report.Findings {
		fmt.Fprintln(out, "Note:", finding)
	}
	for _, v := range report.Volumes {
		fmt.Fprintf(out, "%s (%s): %v cached, %v dirty\n", v.Name, plainText(v.Disk), units.Size(v.CachedBytes), units.Size(v.DirtyBytes))
		for _, lost := range v.Unreadable[:min(len(v.Unreadable), mostPlaces)] {
			fmt.Fprintf(out, "  unreadable: %d bytes at offset %d of the volume\n", lost.Length, lost.Offset)
		}
		if more := len(v.Unreadable) - mostPlaces; more > 0 {
			fmt.Fprintf(out, "  and %d more, which --json lists\n", more)
		}
	}
}

func checkVerdict(cmd *cobra.Command, report daemon.CheckReport) error {
	var dirty, unreadable units.Size
	for _, v := range report.Volumes {
		dirty += units.Size(v.DirtyBytes)
		for _, lost := range v.Unreadable {
			unreadable += units.Size(lost.Length)
		}
	}
	switch {
	case report.Damage != "":
		return fmt.Errorf("%s. Some writes may be lost: do not mount the bare disks yet. '%s' saves the %v that can be found; then run fsck",
			report.Damage, again(cmd, "drain --salvage"), dirty-unreadable)
	case unreadable > 0:
		return fmt.Errorf("%v that the disks lack is garbled on %s or cannot be read, and is at risk. Run '%s' to save the rest, then replace the SSD",
			unreadable, report.Cache, again(cmd, "drain"))
	case report.Shrunk:
		return fmt.Errorf("%s is smaller than the cache that was made on it, so it caches nothing. No dirty data is lost. Run '%s', then '%s'",
			report.Cache, again(cmd, "drain"), again(cmd, "replace-cache --cache SSD"))
	}
	return nil
}
