package main

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/analysis/sim"
	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/progress"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
)

type simulateCall struct {
	trace    *trace.Options
	settings config.Overrides // those shared with serve

	cacheSize, setSize, diskSize units.Size
	placement                    placement.Method

	drive      string
	own        sim.Drive // the figures that flags gave
	rate       units.Size
	spinUpTime time.Duration
	ssdWatts   float64
}

func newSimulateCommand() *cobra.Command {
	call := simulateCall{cacheSize: 64 * units.GiB, setSize: units.MiB}
	cmd := &cobra.Command{
		Use:   "simulate TRACE",
		Short: "Say what a cache would save on a workload",
		Long: `Play a trace through the daemon's own set map and policies, on a model of a drive. Report energy,
spin-ups, hits, SSD wear and latency, beside a disk that never sleeps, a plain 10-minute timer, a
write-back cache with a 10-second timer, and the offline optimum. The saving is net of the SSD's own
power. No disk is touched.

` + traceHelp,
		Example: `  ssdcached simulate week.csv.gz --cache-size 100GiB --drive nas --html week.html
  ssdcached simulate week.csv.gz --idle-watts 3.9 --standby-watts 0.5 --max-spin-ups 12`,
		Args: cobra.ExactArgs(1),
		RunE: call.run,
	}
	flags := cmd.Flags()
	flags.Var(&call.cacheSize, "cache-size", "the space for data on the SSD")
	flags.Var(&call.setSize, "set-size", "the unit in which data is cached")
	flags.Func("disk-size", "the disk's `size` (default: as far as the trace reaches)", call.diskSize.Set)
	call.settings = config.AddFlags(cmd, "idle", "max-spin-ups", "max-dirty-age", "fill-budget")
	flags.Func("placement", "place extents by this `method`, and compare all four: lru, count, model or oracle", parseInto(&call.placement, placement.ParseMethod))
	addDriveFlag(cmd, &call.drive)
	flags.Float64Var(&call.own.ActiveWatts, "active-watts", 0, "the drive's `power` while it moves data (default: the model's)")
	flags.Float64Var(&call.own.IdleWatts, "idle-watts", 0, "the drive's `power` while it spins (default: the model's)")
	flags.Float64Var(&call.own.StandbyWatts, "standby-watts", 0, "the drive's `power` in standby (default: the model's)")
	flags.Float64Var(&call.own.SpinUpJoules, "spin-up-joules", 0, "the `energy` of one stop and start (default: the model's)")
	flags.Func("spin-up-time", "the `time` that the drive takes to start (default: the model's)", parseInto(&call.spinUpTime, units.ParseDuration))
	flags.Func("transfer-rate", "the `size` that the drive moves in a second, as in 180MB (default: the model's)",
		func(text string) error { return call.rate.Set(strings.TrimSuffix(strings.ToLower(text), "/s")) })
	flags.Float64Var(&call.ssdWatts, "ssd-watts", sim.TypicalSSDWatts, "the SSD's idle `power`; 0 if it is in the machine anyway, or this disk's share if it serves several")
	addReportFlags(cmd)
	call.trace = addTraceFlags(cmd)
	addConfigFlag(cmd)
	return cmd
}

func (c *simulateCall) run(cmd *cobra.Command, args []string) error {
	setup, err := c.configure(cmd)
	if err != nil {
		return err
	}
	if err := checkHTMLFlag(cmd, args[0], c.drive); err != nil {
		return err
	}
	requests, err := openTrace(cmd, args[0], c.trace)
	if err != nil {
		return err
	}
	defer requests.Close()
	bar := progress.Start(cmd.ErrOrStderr(), "Simulating")
	setup.Progress = bar.Update
	result, err := sim.Run(requests, setup)
	bar.Stop()
	if err != nil {
		return err
	}
	return showReport(cmd, result.Page(traceName(requests), setup), result)
}

func (c *simulateCall) configure(cmd *cobra.Command) (sim.Config, error) {
	daemon := config.Default()
	if err := daemon.ApplyFlags(c.settings); err != nil {
		return sim.Config{}, wrongCall("%v", err)
	}
	drive, err := chooseDrive(cmd, c.drive)
	if err != nil {
		return sim.Config{}, err
	}
	setup := simulationOf(daemon)
	setup.CacheSize, setup.SetSize, setup.DiskSize = int64(c.cacheSize), int64(c.setSize), int64(c.diskSize)
	setup.Drive, setup.SSDWatts, setup.Placement = c.withOwnFigures(cmd, drive), c.ssdWatts, c.placement
	if err := setup.Validate(); err != nil {
		return sim.Config{}, wrongCall("%v", err)
	}
	return setup, nil
}

// simulationOf takes over the settings that a simulation shares with serve.
func simulationOf(daemon *config.Config) sim.Config {
	volume := daemon.Settings("")
	return sim.Config{Idle: volume.Idle, MaxSpinUps: volume.MaxSpinUps, MaxDirtyAge: volume.MaxDirtyAge, FillBudget: daemon.FillBudget}
}

func (c *simulateCall) withOwnFigures(cmd *cobra.Command, drive sim.Drive) sim.Drive {
	given := cmd.Flags().Changed
	preset := drive
	if given("idle-watts") {
		// Moving data costs as much over idling as before, unless that is given too.
		drive.IdleWatts, drive.ActiveWatts = c.own.IdleWatts, c.own.IdleWatts+preset.ActiveWatts-preset.IdleWatts
	}
	if given("active-watts") {
		drive.ActiveWatts = c.own.ActiveWatts
	}
	if given("standby-watts") {
		drive.StandbyWatts = c.own.StandbyWatts
	}
	if given("spin-up-joules") {
		drive.SpinUpJoules = c.own.SpinUpJoules
	}
	if given("spin-up-time") {
		drive.SpinUpTime = c.spinUpTime
	}
	if given("transfer-rate") {
		drive.SetRate(float64(c.rate))
	}
	if drive != preset {
		drive.Name = "adjusted " + drive.Name
	}
	return drive
}
