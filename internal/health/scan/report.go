package scan

import (
	"fmt"
	"io"
	"math"
	"text/tabwriter"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

const (
	// reportSector is the unit in which the kernel's log counts.
	reportSector = 512
	// busyMs is the delay by other I/O from which the report warns that slow sectors may be missed.
	busyMs = 10
)

// Place is a finding, with what the cache can do about it.
type Place struct {
	Finding
	// CachedBytes is how much of it the cache has a good copy of.
	CachedBytes int64 `json:"cached_bytes,omitempty"`
}

// Report is the outcome of a scan, for people and for scripts.
type Report struct {
	Disk         string    `json:"disk"`
	SizeBytes    int64     `json:"size_bytes"`
	ScannedBytes int64     `json:"scanned_bytes"`
	Complete     bool      `json:"complete"`
	Started      time.Time `json:"started"`
	Finished     time.Time `json:"finished,omitzero"`
	Calibrated   bool      `json:"calibrated"`
	NoiseMs      float64   `json:"noise_ms"`
	Places       []Place   `json:"places"`
	// Rewritten lists the places that were written again from the cache and now read well.
	Rewritten []Extent `json:"rewritten,omitempty"`
}

// NewReport describes a scan as it stands.
func NewReport(disk string, state *State, calibrated bool) *Report {
	report := &Report{
		Disk: disk, SizeBytes: state.Size, ScannedBytes: state.Position, Complete: state.Done(),
		Started: state.Started, Finished: state.Finished, Calibrated: calibrated, NoiseMs: state.NoiseMs, Places: []Place{},
	}
	for _, finding := range state.Known() {
		report.Places = append(report.Places, Place{Finding: finding})
	}
	return report
}

// Print writes the report for people.
func (r *Report) Print(out io.Writer) {
	if r.Complete {
		fmt.Fprintf(out, "%s: read all %v in %v.\n", r.Disk, units.Size(r.SizeBytes), units.Duration(r.Finished.Sub(r.Started)))
	} else {
		share := math.Floor(1000*float64(r.ScannedBytes)/float64(max(r.SizeBytes, 1))) / 10
		fmt.Fprintf(out, "%s: read %g%% of %v. The scan is not finished: run it again to go on.\n", r.Disk, share, units.Size(r.SizeBytes))
	}
	for _, extent := range r.Rewritten {
		fmt.Fprintf(out, "Rewrote %v at byte %d from the cache. It can be read now.\n", units.Size(extent.Length), extent.Offset)
	}
	switch {
	case len(r.Places) > 0:
		r.printPlaces(out)
	case len(r.Rewritten) > 0:
		fmt.Fprintln(out, "No other unreadable or slow sector was found.")
	default:
		fmt.Fprintln(out, "No unreadable or slow sector was found.")
	}
	if !r.Calibrated {
		fmt.Fprintln(out, "The disk has no model, so slightly slow sectors may be missed. 'ssdcached calibrate --quick' makes one.")
	}
	if r.NoiseMs >= busyMs {
		fmt.Fprintf(out, "The disk was busy at times, so sectors less than %.0f ms slow may be missed.\n", r.NoiseMs)
	}
}

func (r *Report) printPlaces(out io.Writer) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nFAULT\tBYTE\tSECTOR (512 B)\tLENGTH\tNOTE")
	for _, place := range r.Places {
		note := ""
		if place.DelayMs > 0 {
			note = fmt.Sprintf("%.0f ms or more above the band. ", place.DelayMs)
		}
		if place.CachedBytes > 0 {
			note += fmt.Sprintf("The cache keeps a good copy of %v.", units.Size(place.CachedBytes))
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t%v\t%s\n", place.Kind, place.Offset, place.Offset/reportSector, units.Size(place.Length), note)
	}
	table.Flush()
	fmt.Fprintln(out)
}
