package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

// systemConfig is a variable so that tests never read the machine's file.
var systemConfig = config.DefaultPath

func addConfigFlag(cmd *cobra.Command) {
	cmd.Flags().String("config", config.DefaultPath, "configuration `file`; flags win over it")
}

// loadConfig reads the command's configuration and lays the flags and --state-dir over it. The
// system's file is optional, and is passed over when --state-dir names another cache than it does.
func loadConfig(cmd *cobra.Command, flags config.Overrides) (*config.Config, error) {
	return loadConfigWith(func(path string, _ bool) (*config.Config, error) { return config.Load(path) }, cmd, flags)
}

// loadLastGood is loadConfig, but in place of a broken file takes the copy that a daemon has left, and says why in broken.
func loadLastGood(cmd *cobra.Command, flags config.Overrides) (loaded *config.Config, broken, err error) {
	loaded, err = loadConfigWith(func(path string, named bool) (loaded *config.Config, err error) {
		loaded, broken, err = config.LoadOrLastGood(path, stateDir(cmd), !named)
		return loaded, err
	}, cmd, flags)
	if err != nil || loaded.Path == "" {
		broken = nil
	}
	return loaded, broken, err
}

func loadConfigWith(load func(path string, named bool) (*config.Config, error), cmd *cobra.Command, flags config.Overrides) (*config.Config, error) {
	path, named := systemConfig, false
	if flag := cmd.Flag("config"); flag != nil && flag.Changed {
		path, named = flag.Value.String(), true
	}
	loaded, err := load(path, named)
	dirGiven := cmd.Flag("state-dir").Changed
	if !named {
		itsDir := config.DefaultStateDir
		if err == nil {
			itsDir = loaded.StateDir
		}
		if errors.Is(err, fs.ErrNotExist) || dirGiven && !samePlace(stateDir(cmd), itsDir) {
			loaded, err = config.Default(), nil
		}
	}
	if err != nil {
		return nil, err
	}
	if dirGiven {
		loaded.StateDir = stateDir(cmd)
	}
	return loaded, loaded.ApplyFlags(flags)
}

// configuredStateDir finds the daemon even while its file is broken, if that can be done.
func configuredStateDir(cmd *cobra.Command) string {
	if loaded, _, err := loadLastGood(cmd, nil); err == nil {
		return loaded.StateDir
	}
	return stateDir(cmd)
}

func samePlace(a, b string) bool {
	return filepath.Clean(a) == filepath.Clean(b) || device.SameStorage(a, b)
}

func newConfigCommand() *cobra.Command {
	var quiet, asJSON bool
	cmd := &cobra.Command{
		Use:   "config [FILE]",
		Short: "Check a configuration file, and print the settings that it gives",
		Long: "Check a configuration file, and print the settings that it gives, built-in values included.\n" +
			"It opens no device and does not ask the daemon. FILE is " + config.DefaultPath + " by default.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if err := cmd.Flags().Set("config", args[0]); err != nil {
					return err
				}
			}
			loaded, err := loadConfig(cmd, nil)
			if err != nil || quiet {
				return err
			}
			report := newConfigReport(loaded)
			if asJSON {
				return printJSON(cmd, report)
			}
			report.print(cmd.OutOrStdout())
			return nil
		},
	}
	addConfigFlag(cmd)
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print only problems")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

type configReport struct {
	Daemon   config.Overrides   `json:"daemon"`
	Defaults config.Overrides   `json:"defaults"`
	Volumes  []config.Overrides `json:"volumes"`
	Drives   []config.Overrides `json:"drives"`
}

func newConfigReport(c *config.Config) configReport {
	report := configReport{c.Text(), c.Settings("").Text(), []config.Overrides{}, []config.Overrides{}}
	for _, volume := range c.Volumes {
		values := c.Settings(volume.Name).Text()
		values["name"] = volume.Name
		if volume.Backing != "" {
			values["backing"] = volume.Backing
		}
		if volume.Number != config.AnyNumber {
			values["number"] = strconv.Itoa(volume.Number)
		}
		report.Volumes = append(report.Volumes, values)
	}
	for _, path := range slices.Sorted(maps.Keys(c.DriveMethods)) {
		report.Drives = append(report.Drives, config.Overrides{"path": path, "power-method": fmt.Sprint(c.DriveMethods[path])})
	}
	return report
}

// print writes a file that gives the same settings.
func (r configReport) print(w io.Writer) {
	printTable := func(header string, values config.Overrides) {
		fmt.Fprint(w, header)
		for _, name := range slices.Sorted(maps.Keys(values)) {
			fmt.Fprintf(w, "%s = %q\n", name, values[name])
		}
	}
	printTable("", r.Daemon)
	printTable("\n[defaults]\n", r.Defaults)
	for _, volume := range r.Volumes {
		printTable("\n[[volume]]\n", volume)
	}
	for _, drive := range r.Drives {
		printTable("\n[[drive]]\n", drive)
	}
}
