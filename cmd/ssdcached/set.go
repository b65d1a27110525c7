package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
)

func newSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set [VOLUME...]",
		Short: "Change a volume's mode, idle time or other settings, live",
		Long: `Change settings of the named volumes, or of all. The change is in force at once and is stored with the volume.
Where the configuration file or a flag of serve has the same setting, that wins again at the next start.

After a change away from write-back, dirty data is written back in the background.`,
		Example: `  ssdcached set --idle 20min
  ssdcached set backup --mode write-through`,
	}
	flags, settings := addCacheFlags(cmd), config.AddFlags(cmd, config.SettingNames()...)
	for _, name := range config.SettingNames() {
		cmd.Flag(name).DefValue = "" // what is not given stays as it is
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(settings) == 0 {
			return wrongCall("say what to change, with --%s", strings.Join(config.SettingNames(), ", --"))
		}
		options, err := cacheOptions(cmd, flags)
		if err != nil {
			return err
		}
		results, err := daemon.Set.Run(cmd.Context(), options, daemon.SetRequest{Volumes: volumeRefs(args), Settings: settings}, nil)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, map[string]any{"volumes": results})
		}
		for _, v := range results {
			printWarnings(cmd, v.Warnings...)
			for _, name := range config.SettingNames() {
				if _, changed := settings[name]; changed {
					fmt.Fprintf(cmd.OutOrStdout(), "%s: %s is %s\n", v.Name, name, v.Settings[name])
				}
			}
		}
		return nil
	}
	return cmd
}
