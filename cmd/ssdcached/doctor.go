package main

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/host/doctor"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func newDoctorCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this machine for what stops the cache or wakes the disks",
		Long: `Check the kernel, its modules, the state directory's place, and the programs and settings that are known to
wake disks, and give a remedy for each finding. It changes nothing and touches no disk.

The exit status is 1 if there is a problem, and 0 if there are only warnings.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := filepath.Abs(configuredStateDir(cmd))
			if err != nil {
				return err
			}
			report := doctorReport{Findings: doctor.Examine(sysfs.Host, dir, func() (doctor.Cache, error) { return cacheForDoctor(cmd) })}
			report.Findings = append(report.Findings, daemonFindings(cmd, dir)...)
			for _, finding := range report.Findings {
				switch finding.Level {
				case doctor.Problem:
					report.Problems++
				case doctor.Warning:
					report.Warnings++
				}
			}
			if asJSON {
				err = printJSON(cmd, report)
			} else {
				report.print(cmd.OutOrStdout())
			}
			if err == nil && report.Problems > 0 {
				return fmt.Errorf("problems found: %d; each is listed with its remedy", report.Problems)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	addConfigFlag(cmd)
	return cmd
}

func daemonFindings(cmd *cobra.Command, stateDir string) (findings []doctor.Finding) {
	ctx, cancel := context.WithTimeout(cmd.Context(), 5*time.Second)
	defer cancel()
	problems, err := daemon.Problems(ctx, stateDir)
	if err != nil {
		findings = append(findings, doctor.Finding{Check: "daemon", Level: doctor.Warning, Message: err.Error(), Remedy: "Run 'ssdcached status', and see the daemon's log."})
	}
	for _, problem := range problems {
		findings = append(findings, doctor.Finding{Check: "daemon", Level: doctor.Problem, Message: problem, Remedy: "'ssdcached status' lists it until it is over."})
	}
	return findings
}

func cacheForDoctor(cmd *cobra.Command) (doctor.Cache, error) {
	loaded, err := loadConfig(cmd, nil)
	if err != nil {
		return doctor.Cache{}, err
	}
	if path, disks, _ := daemon.Places(loaded.StateDir); path != "" { // without a record, the configuration has to do
		return doctor.Cache{Path: path, Disks: disks}, nil
	}
	cache := doctor.Cache{Path: loaded.Cache}
	for _, volume := range loaded.Volumes {
		cache.Disks = append(cache.Disks, volume.Backing)
	}
	return cache, nil
}

type doctorReport struct {
	Problems int              `json:"problems"`
	Warnings int              `json:"warnings"`
	Findings []doctor.Finding `json:"findings"`
}

func (r doctorReport) print(out io.Writer) {
	width := 0
	for _, finding := range r.Findings {
		width = max(width, len(finding.Check))
	}
	for _, finding := range r.Findings {
		fmt.Fprintf(out, "%-7s  %-*s  %s\n", finding.Level, width, finding.Check, plainText(finding.Message)) // a mount point can hold anything
		if finding.Remedy != "" {
			fmt.Fprintf(out, "%-7s  %-*s  Remedy: %s\n", "", width, "", finding.Remedy)
		}
	}
}
