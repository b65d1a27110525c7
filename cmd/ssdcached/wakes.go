package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// commonFolder gives the deepest path that holds both. An unknown one is passed over.
func commonFolder(a, b string) string {
	for a = cmp.Or(a, b); b != "" && !sysfs.Within(b, a) && a != filepath.Dir(a); {
		a = filepath.Dir(a)
	}
	return a
}

type wakeCause struct {
	Volume string `json:"volume"`
	Reason string `json:"reason"`
	// Path is the file, or the folder that has all the files.
	Path    string `json:"path,omitempty"`
	Process string `json:"process,omitempty"`
	Count   int    `json:"count"`
	// Every is the usual time between these wakes, if they are regular.
	Every  time.Duration `json:"every_ns,omitempty"`
	Remedy string        `json:"remedy"`
}

func newWakesCommand() *cobra.Command {
	var asJSON bool
	since := units.Duration(7 * 24 * time.Hour)
	cmd := &cobra.Command{
		Use:   "wakes [VOLUME...]",
		Short: "List what woke the disks, and what to change",
		Long:  "List each spin-up with its time, its reason, the request, program and file that caused it, and how long the disk stayed up,\nand sum up what to change. It touches no disk.",
	}
	addConfigFlag(cmd)
	cmd.Flags().Var(&since, "since", "how far back to look; 0 for the whole log")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		dir := configuredStateDir(cmd)
		if _, err := os.Stat(dir); err != nil {
			return fmt.Errorf("there is no wake log: %w. Run 'ssdcached init', or name another directory with --state-dir", err)
		}
		wakes, err := state.OpenReadOnly(dir).Wakes()
		if err != nil {
			return fmt.Errorf("the wake log cannot be read: %w. No data is at risk", err)
		}
		wakes = slices.DeleteFunc(append([]state.Wake{}, wakes...), func(w state.Wake) bool {
			return since > 0 && time.Since(w.Time) > time.Duration(since) || len(names) > 0 && !slices.Contains(names, w.Volume)
		})
		addSecretPaths(cmd, dir, wakes)
		if asJSON {
			return printJSON(cmd, map[string]any{"wakes": wakes, "summary": summarizeWakes(wakes)})
		}
		printWakes(cmd.OutOrStdout(), wakes)
		return nil
	}
	return cmd
}

// addSecretPaths leaves them out if the daemon does not answer at once.
func addSecretPaths(cmd *cobra.Command, dir string, wakes []state.Wake) {
	ctx, cancel := context.WithTimeout(cmd.Context(), time.Second)
	defer cancel()
	secret, _ := daemon.SecretPaths(ctx, dir)
	for _, named := range secret {
		if i := slices.IndexFunc(wakes, func(w state.Wake) bool { return w.Time.Equal(named.Time) && w.Volume == named.Volume }); i >= 0 {
			wakes[i].Path = named.Path
		}
	}
}

func summarizeWakes(wakes []state.Wake) []wakeCause {
	groups, causes := map[wakeCause][]state.Wake{}, []wakeCause{}
	for _, w := range wakes {
		cause := wakeCause{Volume: w.Volume, Reason: w.Reason, Process: w.Process}
		if groups[cause] = append(groups[cause], w); len(groups[cause]) == 1 {
			causes = append(causes, cause)
		}
	}
	for i, cause := range causes {
		var times []time.Time
		for _, w := range groups[causes[i]] {
			times, cause.Path = append(times, w.Time), commonFolder(cause.Path, w.Path)
		}
		cause.Count, cause.Every, cause.Remedy = len(times), periodOf(times), remedyFor(cause)
		causes[i] = cause
	}
	slices.SortStableFunc(causes, func(a, b wakeCause) int { return b.Count - a.Count })
	return causes
}

// periodOf gives the median gap if the middle half of the gaps lies within a twentieth of it.
func periodOf(times []time.Time) time.Duration {
	var gaps []time.Duration
	for i := 1; i < len(times); i++ {
		gaps = append(gaps, times[i].Sub(times[i-1]))
	}
	slices.Sort(gaps)
	if n := len(gaps); n >= 3 && gaps[n*3/4]-gaps[n/4] <= gaps[n/2]/20 {
		return gaps[n/2]
	}
	return 0
}

func printWakes(out io.Writer, wakes []state.Wake) {
	if len(wakes) == 0 {
		fmt.Fprintln(out, "No wakes are on record for that time.")
		return
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "TIME\tVOLUME\tREASON\tOFFSET\tLENGTH\tHAD SLEPT\tSTAYED UP\tPROGRAM\tFILE")
	for _, w := range wakes {
		place, up, program := "-\t-", "-", "-"
		if w.PID != 0 {
			program = fmt.Sprintf("%s[%d]", plainText(w.Process), w.PID)
		}
		if w.Length > 0 {
			place = fmt.Sprintf("%d\t%v", w.Offset, units.Size(w.Length))
		}
		if w.Awake > 0 {
			up = roughly(w.Awake).String()
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%v\t%s\t%s\t%s\n", w.Time.Local().Format(time.DateTime), w.Volume, w.Reason, place, roughly(w.Asleep), up,
			program, plainText(cmp.Or(w.Path, "-")))
	}
	table.Flush()
	fmt.Fprintln(out)
	for _, cause := range summarizeWakes(wakes) {
		what := cause.Reason
		if cause.Process != "" {
			what += " by " + plainText(cause.Process)
		}
		if cause.Path != "" {
			what += " in " + plainText(cause.Path)
		}
		fmt.Fprintf(out, "%s: %d for %s. %s\n", cause.Volume, cause.Count, what, cause.Remedy)
		if cause.Every > 0 {
			fmt.Fprintf(out, "  They come every %v: look for a timer or a cron job.\n", roughly(cause.Every))
		}
	}
}
