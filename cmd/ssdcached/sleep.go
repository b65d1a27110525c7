package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon"
)

func newSleepCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sleep [VOLUME...]",
		Short: "Drain disks and stop them now",
		Long: `Drain the named volumes with their groups, or all, and stop their disks, whatever idle, max-spin-ups and an earlier
'wake --for' say. The next request that needs a disk wakes it, so unmount a volume before you unplug its disk.

The exit status is 0 only if each disk is drained and stopped. It is 1 for a file, a drive that can't be stopped, a disk
that is in use, and a drive that another volume keeps up.`,
		Example: "  umount /srv/backup && ssdcached sleep backup",
	}
	addConfigFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options, err := cacheOptions(cmd, nil)
		if err != nil {
			return err
		}
		results, err := withProgress(cmd, "Draining", func(show func(daemon.Progress)) ([]daemon.Slept, error) {
			return daemon.Sleep.Run(cmd.Context(), options, volumeRefs(args), show)
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, map[string]any{"volumes": results})
		}
		for _, v := range results {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s is stopped, and %s.\n", v.Name, plainText(v.Disk), cmp.Or(v.Caveat, "has everything"))
			if v.InUse {
				fmt.Fprintf(cmd.OutOrStdout(), "  %s is still in use, and can wake it. Unmount it and run this again before you unplug the disk.\n", v.Device)
			}
		}
		if len(results) == 0 {
			fmt.Fprintln(cmd.OutOrStdout(), "The cache has no volume.")
		}
		return nil
	}
	return cmd
}
