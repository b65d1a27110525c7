package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
)

func newAttachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "attach --backing DISK",
		Short: "Add a disk to the cache, as a new volume",
		Long: `Add a disk to the cache, as a volume with its own mode and sleep. Nothing is written to the disk.
A running daemon serves it at once. Settings given here are stored with the volume.
An encrypted disk, such as an opened LUKS device, is refused unless the cache is encrypted too.`,
		Example: "  ssdcached attach --backing /dev/sdb1 --name backup --idle 5min",
		Args:    cobra.MaximumNArgs(1),
	}
	flags, request := addCacheFlags(cmd), addVolumeFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (len(args) == 1) == (request.Path != "") {
			return wrongCall("name one disk, with --backing")
		} else if len(args) == 1 {
			if err := cmd.Flags().Set("backing", args[0]); err != nil {
				return wrongCall("%v", err)
			}
		}
		options, err := cacheOptions(cmd, flags)
		if err != nil {
			return err
		}
		result, err := daemon.Attach.Run(cmd.Context(), options, *request, nil)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		printAttached(cmd, result)
		return nil
	}
	return cmd
}

// addVolumeFlags gives a command the flags that describe a new volume.
func addVolumeFlags(cmd *cobra.Command) *daemon.AttachRequest {
	request := &daemon.AttachRequest{Settings: config.AddFlags(cmd, config.SettingNames()...)}
	cmd.Flags().Var((*pathFlag)(&request.Path), "backing", "the `disk`, partition, array or file to cache")
	cmd.Flags().StringVar(&request.Name, "name", "", "the volume's `name`; by default the one in the configuration, or volume0, volume1 and so on")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flag("name").Changed {
			return config.CheckName(request.Name)
		}
		return nil
	}
	return request
}

func printAttached(cmd *cobra.Command, v daemon.Attached) {
	printWarnings(cmd, v.Warnings...)
	fmt.Fprintf(cmd.OutOrStdout(), "Attached %s (%v) as volume %s. Its data is untouched.\n", v.Disk, units.Size(v.SizeBytes), v.Name)
	fmt.Fprintf(cmd.OutOrStdout(), "Losing this SSD would lose %s.\n", v.IfCacheLost)
	if v.Device != "" {
		fmt.Fprintf(cmd.OutOrStdout(), "It is served at %s.\n", v.Device)
	}
}
