package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/progress"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/calibrate"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/chart"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

type calibrateFlags struct {
	from, plot  string
	rpm         float64
	quick, json bool
	trace       *trace.Options
}

func newCalibrateCommand() *cobra.Command {
	var flags calibrateFlags
	cmd := &cobra.Command{
		Use:   "calibrate {DISK | --from TRACE}",
		Short: "Measure how long a disk takes to seek, turn and transfer",
		Long: `Measure a hard disk's zones, rotation time and seek curve, and keep the model in the state directory.
'scan', 'simulate --drive' and the daemon use it. It only reads. It takes about half an hour, or a
minute with --quick, and the disk should be otherwise idle.

With --from, fit the same model to a trace that has service times. That model is printed, not kept.

Exit status: 0 with a model, 1 if the device is no spinning disk or cannot be read, 2 for a wrong call.

` + traceHelp,
		Example: `  ssdcached calibrate --quick /dev/sda --plot sda.svg
  ssdcached calibrate --from server.blktrace --rpm 7200 --json > drive.json`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return runCalibrate(cmd, args, flags) },
	}
	cmd.Flags().BoolVar(&flags.quick, "quick", false, "measure for about a minute")
	cmd.Flags().StringVar(&flags.from, "from", "", "fit to this `trace`, not to a disk")
	cmd.Flags().Float64Var(&flags.rpm, "rpm", 0, "the traced drive's `speed` (default: estimated from the trace)")
	cmd.Flags().StringVar(&flags.plot, "plot", "", "draw the model in `file`, which ends in .svg or .png")
	cmd.Flags().BoolVar(&flags.json, "json", false, "print JSON, which 'simulate --drive' reads")
	flags.trace = addTraceFlags(cmd)
	addConfigFlag(cmd)
	return cmd
}

func runCalibrate(cmd *cobra.Command, args []string, flags calibrateFlags) error {
	input, measure := flags.from, calibrateTrace
	switch rpmGiven := cmd.Flags().Changed("rpm"); {
	case (len(args) == 1) == (flags.from != ""):
		return wrongCall("name either a disk, or a trace with --from")
	case flags.from == "" && rpmGiven:
		return wrongCall("--rpm goes with --from: a disk's rotation is measured")
	case flags.from != "" && flags.quick:
		return wrongCall("--quick goes with a disk, not with --from")
	case rpmGiven && !(flags.rpm >= diskmodel.MinRPM && flags.rpm <= diskmodel.MaxRPM):
		return wrongCall("--rpm is %g, but hard disks turn at %d to %d: write it like 7200", flags.rpm, diskmodel.MinRPM, diskmodel.MaxRPM)
	case flags.from == "":
		input, measure = args[0], calibrateDisk
	}
	if err := checkPlotFlag(flags.plot, input); err != nil {
		return err
	}
	result, err := measure(cmd, input, flags)
	if result == nil {
		return err
	}
	printWarnings(cmd, result.Warnings...)
	if flags.json {
		err = errors.Join(err, printJSON(cmd, result))
	} else {
		printModel(cmd.OutOrStdout(), result)
	}
	if flags.plot != "" {
		err = errors.Join(err, chart.Model(flags.plot, filepath.Base(input), result))
	}
	return err
}

func calibrateTrace(cmd *cobra.Command, path string, flags calibrateFlags) (*calibrate.Result, error) {
	reader, err := openTrace(cmd, path, flags.trace)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	var rotationMs float64
	if flags.rpm > 0 {
		rotationMs = 60_000 / flags.rpm
	}
	var result *calibrate.Result
	info := reader.Info()
	switch {
	case info.Timed == 0:
		err = errors.New("it has no service times. DiskSim and MSR traces have them, and so has blktrace with its D and C events")
	case len(info.Disks) > 1:
		err = fmt.Errorf("it holds %d disks, and a model is of one. Choose it, as in --disk %q", len(info.Disks), info.Disks[0].Name)
	default:
		result, err = calibrate.Trace(reader.All(), info.Size, rotationMs)
	}
	if err := cmp.Or(reader.Err(), err); err != nil {
		return nil, fmt.Errorf("no model can be fitted to %s: %w", info.Name, err)
	}
	return result, nil
}

// calibrateDisk gives a result with an error if the model is sound but could not be kept.
func calibrateDisk(cmd *cobra.Command, path string, flags calibrateFlags) (*calibrate.Result, error) {
	disk, err := device.Open(path, device.Options{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer disk.Close()
	plan := calibrate.Full
	if flags.quick {
		plan = calibrate.Quick
	}
	bar := progress.Start(cmd.ErrOrStderr(), "Calibrating")
	result, err := calibrate.Drive(cmd.Context(), disk, plan, rand.Uint64(), bar.Update)
	bar.Stop()

	var notSpinning *calibrate.NotSpinningError
	switch {
	case errors.As(err, &notSpinning):
		err = fmt.Errorf("%s %w. No model was kept and no data is at risk. 'ssdcached scan' works without one", path, err)
		if disk.IsFile() {
			err = fmt.Errorf("%w. If this file is a trace, use --from", err)
		}
		if flags.json {
			err = errors.Join(err, printJSON(cmd, map[string]any{"spinning": false, "reason": notSpinning.Reason}))
		}
		return nil, err
	case errors.Is(err, context.Canceled):
		return nil, errors.New("stopped before the end, so no model was kept. --quick takes about a minute")
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if err := diskmodel.Save(state.Open(configuredStateDir(cmd)), diskKey(disk), &result.Model); err != nil {
		return result, fmt.Errorf("the model could not be kept: %w. No data is at risk. Run as root, or give a --state-dir of your own", err)
	}
	if _, err := daemon.LoadModelsCall.Call(cmd.Context(), configuredStateDir(cmd), control.None{}, nil); err != nil && !errors.Is(err, control.ErrNotRunning) {
		result.Warnings = append(result.Warnings, fmt.Sprintf("The daemon will use the model only from its next start: %v.", err))
	}
	return result, nil
}

func diskKey(disk *device.File) string { return diskmodel.DiskKey(disk.Identity(), disk.Path()) }

func printModel(out io.Writer, r *calibrate.Result) {
	fmt.Fprintf(out, "Rotation    %.2f ms (%.0f rpm), %s\n", r.RotationMs, 60_000/r.RotationMs, r.RotationFrom)
	fmt.Fprintf(out, "Latency     %.2f + %.2f·√d ms, and a straight line from d = %.2f\n", r.C0, r.C1, r.DTh)
	fmt.Fprintf(out, "            %.1f ms over a third of the disk, %.1f ms over all of it, ± %.1f ms\n", r.At(1.0/3), r.At(1), r.RotationMs/2)
	if len(r.Zones) > 0 {
		fmt.Fprintf(out, "Throughput  %.0f to %.0f MB/s in %d zones\n", slices.Min(r.Zones)/1e6, slices.Max(r.Zones)/1e6, len(r.Zones))
	}
	fmt.Fprintf(out, "Fit         %.1f%% of %d reads in the band; mean error %.2f ms, of which the rotation explains %.2f\n",
		100*r.InBand, r.Reads, r.MAEMs, r.RotationMs/4)
	fmt.Fprintf(out, "Left out    %d answers from the drive's cache\n", r.CacheHits)
}
