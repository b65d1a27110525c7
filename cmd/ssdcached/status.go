package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

func newStatusCommand() *cobra.Command {
	var asJSON, watch, check bool
	interval := units.Duration(2 * time.Second)
	cmd := &cobra.Command{
		Use:   "status [VOLUME]",
		Short: "Show each volume's disk, hit rate and dirty data",
		Long: `Show the cache and each volume: whether its disk sleeps, its hit rate, and what the disk lacks.
It touches no disk, and also works while the daemon is stopped. Counts run from the volume's creation.

With --check it prints one line, and exits as a Nagios plugin does: 0 if all is well, 1 for a warning, 2 if data or
service is at risk, as when the daemon is stopped or frozen, and 3 if it can't tell.`,
		Args: cobra.MaximumNArgs(1),
	}
	flags := addCacheFlags(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVarP(&watch, "watch", "w", false, "keep showing it, until interrupted")
	cmd.Flags().Var(&interval, "interval", "the time between updates with --watch")
	cmd.Flags().BoolVar(&check, "check", false, "print one line, and give the verdict as the exit status")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if check && (asJSON || watch) {
			return wrongCall("--check goes with neither --json nor --watch")
		}
		if time.Duration(interval) < 100*time.Millisecond {
			return wrongCall("--interval must be at least 100ms")
		}
		options, err := cacheOptions(cmd, flags)
		if err != nil {
			return err
		}
		get := func(ctx context.Context) (control.Status, error) {
			if len(args) == 1 {
				return daemon.StatusOf(ctx, options, volumeRef(args[0]))
			}
			return daemon.Status(ctx, options)
		}
		if check {
			ctx, cancel := context.WithTimeout(cmd.Context(), checkPatience)
			defer cancel()
			status, err := get(ctx)
			return checkStatus(cmd.OutOrStdout(), status, err)
		}
		for first := true; ; first = false {
			status, err := get(cmd.Context())
			switch {
			case watch && cmd.Context().Err() != nil:
				return nil
			case err != nil && first:
				return err
			case err != nil:
				printWarnings(cmd, err.Error())
			case asJSON:
				err = printJSON(cmd, status)
			default:
				err = showStatus(cmd.OutOrStdout(), status, watch)
			}
			if !watch {
				return err
			}
			select {
			case <-cmd.Context().Done():
				return nil
			case <-time.After(time.Duration(interval)):
			}
		}
	}
	return cmd
}

// showStatus writes a screen in one piece, so that it does not flicker.
func showStatus(out io.Writer, status control.Status, watch bool) error {
	var screen bytes.Buffer
	if file, ok := out.(*os.File); watch && ok && term.IsTerminal(int(file.Fd())) {
		screen.WriteString("\x1b[H\x1b[2J")
	} else if watch {
		fmt.Fprintf(&screen, "\n--- %s\n", time.Now().Format(time.DateTime))
	}
	printStatus(&screen, status, time.Now())
	_, err := out.Write(screen.Bytes())
	return err
}

func printStatus(out io.Writer, status control.Status, now time.Time) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer table.Flush()
	c := status.Cache
	switch {
	case status.Stopping:
		fmt.Fprintf(table, "Daemon\tstopping (pid %d)\n", status.PID)
	case status.Running && status.Metrics != "":
		fmt.Fprintf(table, "Daemon\trunning (pid %d), metrics at http://%s/metrics\n", status.PID, status.Metrics)
	case status.Running:
		fmt.Fprintf(table, "Daemon\trunning (pid %d)\n", status.PID)
	default:
		fmt.Fprintln(table, "Daemon\tnot running")
	}
	fmt.Fprintf(table, "Cache\t%s: %v of %v used", plainText(c.Path), units.Size(c.UsedBytes), units.Size(c.SizeBytes))
	if c.PinnedBytes > 0 {
		fmt.Fprintf(table, ", %v pinned", units.Size(c.PinnedBytes))
	}
	fmt.Fprintf(table, ", %v written\n", units.Size(c.Counters["written_bytes"]))
	if c.FillLeft != nil {
		fmt.Fprintf(table, "Fills\t%v left until %s, then %v a day\n", units.Size(*c.FillLeft), c.FillRenews.Local().Format(time.DateTime), units.Size(c.FillBudget))
	}
	for _, drive := range c.Drives {
		fmt.Fprintf(table, "SSD\t%s: %s\n", drive.Path, describeWear(drive))
	}
	printProblems(table, c.Problems)
	for _, v := range status.Volumes {
		fmt.Fprintf(table, "\n%s: %s (%v), %s", v.Name, plainText(v.Disk), units.Size(v.SizeBytes), v.Mode)
		if v.Device != "" {
			fmt.Fprintf(table, ", at %s", v.Device)
		}
		if v.Detaching {
			fmt.Fprint(table, ", to be detached once unused")
		}
		fmt.Fprintln(table)
		if status.Running {
			fmt.Fprintf(table, "  Disk\t%s\n", describePower(v, now))
		}
		if v.Scrubbing {
			fmt.Fprintln(table, "  Scrub\trunning: the disk answers all reads and takes all writes")
		}
		fmt.Fprintf(table, "  Reads\t%s\n  Dirty\t%s\n", describeReads(v), describeDirty(v, status.Running, now))
		fmt.Fprintf(table, "  Whole\t%s\n", describeWhole(v))
		if len(v.Group) > 0 {
			fmt.Fprintf(table, "  Group\twritten back together with %s\n", strings.Join(v.Group, ", "))
		}
		if asleep := v.Power.Seconds[control.SecondsIn(spindown.Standby)]; asleep > 0 {
			fmt.Fprintf(table, "  Sleep\t%.0f%% of the time, spin-ups: %.0f, %s (modelled)\n",
				100*asleep/v.Power.Seconds.Sum(), v.Power.SpinUps.Sum(), describeEnergy(metrics.EnergySaved(v.Power)))
		}
		printProblems(table, v.Problems)
	}
}

func describeEnergy(savedJoules float64) string {
	kWh := savedJoules / 3.6e6
	if kWh <= -0.005 {
		return fmt.Sprintf("about %.2f kWh lost to spin-ups", -kWh)
	}
	return fmt.Sprintf("about %.2f kWh saved", max(kWh, 0))
}

func printProblems(out io.Writer, problems []string) {
	for _, problem := range problems {
		fmt.Fprintf(out, "  PROBLEM\t%s\n", strings.ReplaceAll(problem, "\n", "\n\t"))
	}
}

func roughly(d time.Duration) units.Duration { return units.Duration(max(0, d).Round(time.Second)) }

func describeWear(drive control.SSDStatus) string {
	var parts []string
	if drive.Used != nil {
		parts = append(parts, fmt.Sprintf("%d%% of its rated writes used", *drive.Used))
	}
	if drive.Spare != nil {
		parts = append(parts, fmt.Sprintf("%d%% of its spare blocks left", *drive.Spare))
	}
	if len(drive.Warnings) > 0 {
		return strings.Join(append(parts, "failing"), ", ")
	}
	return strings.Join(append(parts, "no warning"), ", ")
}

func describePower(v control.VolumeStatus, now time.Time) string {
	p := v.Power
	switch {
	case !v.Online:
		return "not connected"
	case p.State == spindown.Standby.String():
		return fmt.Sprintf("standby for %v", roughly(now.Sub(p.Since)))
	case p.State == spindown.CannotStop.String():
		return "cached, but cannot be stopped: " + p.Problem
	case p.Problem != "":
		return fmt.Sprintf("%s; the last stop failed: %s", p.State, p.Problem)
	case p.KeptUpBy != "":
		return fmt.Sprintf("%s, kept up by %s, with which it shares drives", p.State, p.KeptUpBy)
	case p.State == spindown.Active.String() && !p.SleepAt.IsZero():
		return fmt.Sprintf("active, stops in %v unless it is needed (idle: %s)", roughly(p.SleepAt.Sub(now)), v.Settings["idle"])
	}
	return fmt.Sprintf("%s (idle: %s)", p.State, v.Settings["idle"])
}

func describeReads(v control.VolumeStatus) string {
	reads := v.Counters["read_hits"] + v.Counters["read_misses"]
	if reads == 0 {
		return fmt.Sprintf("none yet, %v cached", units.Size(v.CachedBytes))
	}
	return fmt.Sprintf("hit rate %.1f%% of %.0f, %v cached", 100*v.ReadHitRatio, reads, units.Size(v.CachedBytes))
}

func describeDirty(v control.VolumeStatus, running bool, now time.Time) string {
	if v.DirtyBytes == 0 {
		return "none"
	}
	text := fmt.Sprintf("%v on the SSD alone, for %v", units.Size(v.DirtyBytes), roughly(now.Sub(v.DirtySince)))
	if v.DrainSeconds > 0 {
		text += fmt.Sprintf("; a drain would take about %v (modelled)", roughly(time.Duration(max(1, v.DrainSeconds)*float64(time.Second))))
	}
	if !running {
		text += ". Run 'ssdcached drain' before using the bare disk"
	}
	return text
}

// plainText quotes a name that could disturb a terminal or a table.
func plainText(name string) string {
	if strings.ContainsFunc(name, unicode.IsControl) {
		return strconv.Quote(name)
	}
	return name
}

func describeWhole(v control.VolumeStatus) string {
	switch {
	case v.Whole == "mixed":
		return "no: a write-back has begun and not ended, so the disk needs the SSD"
	case v.Whole != "whole":
		return "unknown until the next write-back"
	case v.WholeAsOf.IsZero():
		return "yes, and up to date"
	}
	return "yes, as of " + v.WholeAsOf.Local().Format(time.DateTime)
}
