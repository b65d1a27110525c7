package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
)

func newPinCommand() *cobra.Command {
	var list, remove bool
	cmd := &cobra.Command{
		Use:   "pin [PATH...]",
		Short: "Keep files in the cache, or list or remove pins",
		Long: `Warm paths, and never evict them. Pins last across restarts, and may take up to half of the cache.
On ext4, XFS and btrfs a pin follows its files as they change. Elsewhere, pin the path again.`,
		Example: "  ssdcached pin /srv/media/covers\n  ssdcached pin --remove /srv/media/covers",
	}
	flags := addWarmFlags(cmd)
	cmd.Flags().BoolVar(&list, "list", false, "list the pins, as without a path")
	cmd.Flags().BoolVar(&remove, "remove", false, "remove the pins of these paths, or of this range")
	cmd.MarkFlagsMutuallyExclusive("list", "remove")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options, err := cacheOptions(cmd, nil)
		named, verb := len(args) > 0 || flags.span != "", "takes"
		var pins []daemon.Pinned
		switch {
		case err != nil:
		case list && named, remove && !named:
			return wrongCall("--list takes no path, and --remove needs one")
		case !named:
			pins, err = daemon.ListPins.Run(cmd.Context(), options, control.None{}, nil)
		case remove:
			request := daemon.UnpinRequest{Volume: volumeRef(flags.volume)}
			for _, path := range args {
				request.Names = append(request.Names, flags.pinName(control.Canonical(path)))
			}
			if flags.span != "" {
				request.Names = append(request.Names, flags.span)
			}
			verb = "no longer takes"
			pins, err = daemon.RemovePins.Run(cmd.Context(), options, request, nil)
		default:
			err = flags.each(cmd, args, func(options daemon.Options, _ string, request daemon.PinRequest) error {
				pin, err := withProgress(cmd, "Warming", func(show func(daemon.Progress)) (daemon.Pinned, error) {
					return daemon.AddPin.Run(cmd.Context(), options, request, show)
				})
				pins = append(pins, pin)
				return err
			})
		}
		if err != nil {
			return err
		}
		if flags.json {
			return printJSON(cmd, map[string]any{"pins": pins})
		}
		for _, pin := range pins {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: the pin %s %s %v\n", pin.Volume, plainText(pin.Name), verb, units.Size(pin.CacheBytes))
		}
		if len(pins) == 0 {
			fmt.Fprintln(cmd.OutOrStdout(), "Nothing is pinned.")
		}
		return nil
	}
	return cmd
}

// pinName lets a tree's metadata and its contents be pinned apart.
func (f *warmFlags) pinName(path string) string {
	if f.metadata {
		return "--metadata " + path
	}
	return path
}
