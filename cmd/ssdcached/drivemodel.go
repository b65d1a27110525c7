package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/analysis/sim"
	"github.com/ssdcached/ssdcached/internal/base/textfile"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/chart"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

func addDriveFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "drive", sim.Reference.Name, "the drive's `model`: "+presetNames()+", a calibrated disk, or a file from 'calibrate --json'")
}

func presetNames() string {
	var names []string
	for _, preset := range sim.Presets {
		names = append(names, preset.Name)
	}
	return strings.Join(names, ", ")
}

// chooseDrive returns the drive that --drive names.
func chooseDrive(cmd *cobra.Command, name string) (sim.Drive, error) {
	if i := slices.IndexFunc(sim.Presets, func(d sim.Drive) bool { return strings.EqualFold(d.Name, name) }); i >= 0 {
		return sim.Presets[i], nil
	}
	if _, err := os.Stat(name); errors.Is(err, os.ErrNotExist) {
		return sim.Drive{}, wrongCall("--drive %q is neither a file nor one of %s", name, presetNames())
	}
	model, err := loadDriveModel(cmd, name)
	if err != nil {
		return sim.Drive{}, err
	}
	return sim.Calibrated(model), nil
}

// loadDriveModel reads a file that `calibrate --json` wrote, or the stored model of a disk. It wakes no disk.
func loadDriveModel(cmd *cobra.Command, path string) (*diskmodel.Model, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("%w. Name a calibrated disk, or a file that 'ssdcached calibrate --json' wrote", err)
	}
	if info.Mode()&os.ModeDevice != 0 {
		identity, err := device.IdentityOf(path)
		if err != nil {
			return nil, err
		}
		model, err := diskmodel.Load(state.OpenReadOnly(configuredStateDir(cmd)), diskmodel.DiskKey(identity, path))
		if err == nil && model == nil {
			err = fmt.Errorf("%s has no model in %s. Run 'ssdcached calibrate --quick %s'", path, configuredStateDir(cmd), path)
		}
		return model, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	model, err := diskmodel.Parse(textfile.NewReader(file))
	if err != nil {
		return nil, fmt.Errorf("%s: %w. 'ssdcached calibrate --json' writes one", path, err)
	}
	return model, nil
}

// checkPlotFlag refuses a --plot that cannot be saved or would replace the command's input.
func checkPlotFlag(path, input string) error {
	if path == "" {
		return nil
	}
	if err := chart.CheckPath(path); err != nil {
		return wrongCall("--plot: %v", err)
	}
	if device.SameStorage(path, input) {
		return wrongCall("--plot %s would overwrite the input: name another file", path)
	}
	return nil
}
