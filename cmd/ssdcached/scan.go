package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/progress"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/chart"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

type scanFlags struct {
	scan.Request
	plot        string
	json, quiet bool
}

func newScanCommand() *cobra.Command {
	var flags scanFlags
	cmd := &cobra.Command{
		Use:   "scan DISK",
		Short: "Find a disk's unreadable and slow sectors",
		Long: `Read a disk's whole surface, and list the sectors that cannot be read or are slow again and again.
The disk may be in use. Stop at any time: the next run goes on from there.

If the daemon serves the disk, the scan runs inside it: it bypasses the cache, yields to other
requests, and keeps what the cache holds of a bad place. DISK may then also be the volume's name or
device. Only --rewrite writes to the disk.

Exit status: 0 if nothing is wrong so far, 2 for a wrong call, and 1 if a sector is bad or the scan
failed or was interrupted.`,
		Example: `  ssdcached scan /dev/sda --plot surface.png
  ssdcached scan /dev/sda --for 2h --quiet      # for cron`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return runScan(cmd, args[0], flags) },
	}
	cmd.Flags().Var((*units.Duration)(&flags.For), "for", "stop after this long, to go on next time")
	cmd.Flags().BoolVar(&flags.Restart, "restart", false, "start from the beginning, even if the last scan is unfinished")
	cmd.Flags().BoolVar(&flags.Last, "last", false, "show the last scan's result, and read nothing")
	cmd.Flags().StringVar(&flags.plot, "plot", "", "draw a surface map in `file`, which ends in .svg or .png")
	addConfigFlag(cmd)
	cmd.Flags().BoolVar(&flags.json, "json", false, "print JSON")
	cmd.Flags().BoolVarP(&flags.quiet, "quiet", "q", false, "print nothing if nothing is wrong")
	cmd.Flags().BoolVar(&flags.WhileAwake, "while-awake", false, "read only while the disk is up anyway (needs the daemon)")
	cmd.Flags().BoolVar(&flags.Rewrite, "rewrite", false, "do not scan, but write the cache's copies of the known bad places to the disk (needs the daemon)")
	for _, scanning := range []string{"restart", "for", "while-awake"} {
		cmd.MarkFlagsMutuallyExclusive("last", "rewrite", scanning)
	}
	return cmd
}

func runScan(cmd *cobra.Command, path string, flags scanFlags) error {
	if err := checkPlotFlag(flags.plot, path); err != nil {
		return err
	}
	var bar *progress.Bar
	if !flags.quiet && !flags.Last {
		bar = progress.Start(cmd.ErrOrStderr(), "Scanning")
	}
	// A bar that began at a resumed scan's position would misjudge the time left.
	first := int64(-1)
	outcome, err := scanDisk(cmd, path, flags.Request, func(done, total int64) {
		if first < 0 {
			first = done
		}
		bar.Update(done-first, total-first)
	})
	bar.Stop()
	if err != nil {
		return err
	}
	printWarnings(cmd, outcome.Warnings...)
	verdict := scanVerdict(outcome)
	switch {
	case flags.quiet && verdict == nil:
	case flags.json:
		err = printJSON(cmd, outcome.Report)
	default:
		outcome.Report.Print(cmd.OutOrStdout())
	}
	if flags.plot != "" {
		err = errors.Join(err, chart.Surface(flags.plot, filepath.Base(path), outcome.State))
	}
	return errors.Join(verdict, err)
}

// scanDisk leaves the scan to the daemon if that serves the disk, and otherwise reads it directly.
func scanDisk(cmd *cobra.Command, path string, request scan.Request, progress func(done, total int64)) (*scan.Outcome, error) {
	target := path
	if _, err := os.Stat(path); err == nil {
		target = control.Canonical(path)
	}
	result, err := daemon.ScanCall.Call(cmd.Context(), configuredStateDir(cmd), health.ScanRequest{Request: request, Target: target},
		func(p daemon.Progress) { progress(p.Done, p.Total) })
	switch {
	case err != nil && !errors.Is(err, control.ErrNotRunning):
		return nil, err
	case result.Outcome != nil:
		return result.Outcome, nil
	case request.WhileAwake || request.Rewrite:
		return nil, fmt.Errorf("--while-awake and --rewrite need a daemon that serves %s, and %s has none. Nothing was read or changed. "+
			"See 'ssdcached status'", path, configuredStateDir(cmd))
	}
	disk, err := device.Open(path, device.Options{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer disk.Close()
	job := scan.Job{
		Name: path, Key: diskKey(disk), Disk: disk, Size: disk.Size(), Store: state.Open(configuredStateDir(cmd)),
		Options: scan.Options{SectorSize: disk.PhysicalSectorSize(), Progress: progress, Seed: rand.Uint64()},
	}
	return job.Do(cmd.Context(), request)
}

// scanVerdict is the error that a scan's outcome amounts to.
func scanVerdict(outcome *scan.Outcome) error {
	var stopped, damage error
	path := outcome.Report.Disk
	if outcome.Stopped != "" {
		stopped = fmt.Errorf("the scan of %s stopped: %s", path, outcome.Stopped)
	}
	switch known := outcome.State.Known(); {
	case scan.Bytes(known, scan.Unreadable) > 0:
		damage = fmt.Errorf("%v of %s cannot be read. Data is at risk: copy what matters to another disk now, "+
			"then see 'smartctl -a %s'", units.Size(scan.Bytes(known, scan.Unreadable)), path, path)
	case len(known) > 0:
		damage = fmt.Errorf("%v of %s is slow to read. Nothing is lost yet, but such sectors often fail next: "+
			"check your backup, then see 'smartctl -a %s'", units.Size(scan.Bytes(known, scan.Slow)), path, path)
	}
	if slices.ContainsFunc(outcome.Report.Places, func(place scan.Place) bool { return place.CachedBytes > 0 }) {
		damage = fmt.Errorf("%w. To write the cache's good copies back, run 'ssdcached scan --rewrite %s'", damage, path)
	}
	return errors.Join(stopped, damage)
}
