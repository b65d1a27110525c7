package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
)

func newWakeCommand() *cobra.Command {
	var length units.Duration
	cmd := &cobra.Command{
		Use:   "wake [VOLUME...]",
		Short: "Start disks now, and keep them up for a time",
		Long: `Start the disks of the named volumes, or of all, and return once they are up. They stop again when they are idle,
but not before the time of --for has passed, unless 'sleep' stops them. To see what woke a disk, run 'wakes'.`,
		Example: "  ssdcached wake media --for 2h",
	}
	addConfigFlag(cmd)
	cmd.Flags().Var(&length, "for", "keep them up for at least this long")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options, err := cacheOptions(cmd, nil)
		if err != nil {
			return err
		}
		results, err := daemon.Wake.Run(cmd.Context(), options, daemon.WakeRequest{Volumes: volumeRefs(args), For: time.Duration(length)}, nil)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, map[string]any{"volumes": results})
		}
		for _, v := range results {
			stays := ""
			if !v.Until.IsZero() {
				stays = ", and stays up until " + v.Until.Local().Format(time.DateTime)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s is up%s.\n", v.Name, plainText(v.Disk), stays)
		}
		if len(results) == 0 {
			fmt.Fprintln(cmd.OutOrStdout(), "The cache has no volume.")
		}
		return nil
	}
	return cmd
}
