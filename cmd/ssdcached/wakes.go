package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
)

var wakeRemedies = map[string]string{
	"read-miss":  "Run 'ssdcached warm --metadata' on the mount point, and pin the files that are read regularly.",
	"write":      "These writes had to reach the disk. In write-back mode they would not: 'ssdcached set --mode write-back'.",
	"flush":      "The disk had writes to flush, as it does in every mode but write-back.",
	"cache-full": "The cache filled with dirty data. A larger one wakes the disk less: see 'ssdcached advise'.",
	"dirty-age":  "Data reached --max-dirty-age. Raising that wakes the disk less, and leaves data on the SSD alone for longer.",
	"unmount":    "The volume was unmounted, which writes it back. Leave it mounted, without an automounter's timeout.",
	"header":     "A partition table or LUKS header was written, which goes to the disk at once.",
	"group":      "Another disk of its group began a write-back, which all must end together.",
	"verify":     "The disk was compared with the cache, as at the first start after a boot.",
	"outside":    "Another program woke the drive, often smartd or udisks. 'ssdcached doctor' finds them.",
}

type wakeCause struct {
	Volume string `json:"volume"`
	Reason string `json:"reason"`
	Count  int    `json:"count"`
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
		Long:  "List each spin-up with its time, its reason, the request that caused it and how long the disk stayed up,\nand sum up what to change. It touches no disk.",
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
		if asJSON {
			return printJSON(cmd, map[string]any{"wakes": wakes, "summary": summarizeWakes(wakes)})
		}
		printWakes(cmd.OutOrStdout(), wakes)
		return nil
	}
	return cmd
}

func summarizeWakes(wakes []state.Wake) []wakeCause {
	times, causes := map[wakeCause][]time.Time{}, []wakeCause{}
	for _, w := range wakes {
		cause := wakeCause{Volume: w.Volume, Reason: w.Reason, Remedy: cmp.Or(wakeRemedies[w.Reason], "A command asked for it.")}
		if times[cause] = append(times[cause], w.Time); len(times[cause]) == 1 {
			causes = append(causes, cause)
		}
	}
	for i, cause := range causes {
		causes[i].Count, causes[i].Every = len(times[cause]), periodOf(times[cause])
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
	fmt.Fprintln(table, "TIME\tVOLUME\tREASON\tOFFSET\tLENGTH\tHAD SLEPT\tSTAYED UP")
	for _, w := range wakes {
		place, up := "-\t-", "-"
		if w.Length > 0 {
			place = fmt.Sprintf("%d\t%v", w.Offset, units.Size(w.Length))
		}
		if w.Awake > 0 {
			up = roughly(w.Awake).String()
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%v\t%s\n", w.Time.Local().Format(time.DateTime), w.Volume, w.Reason, place, roughly(w.Asleep), up)
	}
	table.Flush()
	fmt.Fprintln(out)
	for _, cause := range summarizeWakes(wakes) {
		fmt.Fprintf(out, "%s: %d for %s. %s\n", cause.Volume, cause.Count, cause.Reason, cause.Remedy)
		if cause.Every > 0 {
			fmt.Fprintf(out, "  They come every %v: look for a timer or a cron job.\n", roughly(cause.Every))
		}
	}
}
