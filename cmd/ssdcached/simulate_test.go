package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// simulateSample runs simulate on a write, and two reads a thousand seconds apart.
func simulateSample(t *testing.T, args ...string) (status int, stdout, stderr string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "trace.csv")
	rows := "time_s,op,offset_bytes,size_bytes\n0,write,0,8192\n1000,read,900000000000,4096\n2000,read,0,4096\n"
	if err := os.WriteFile(path, []byte(rows), 0o600); err != nil {
		t.Fatal(err)
	}
	var out, errOut bytes.Buffer
	status = run(t.Context(), append([]string{"simulate", path}, args...), &out, &errOut)
	return status, out.String(), errOut.String()
}

func simulateJSON(t *testing.T, args ...string) (fields map[string]any) {
	t.Helper()
	status, stdout, stderr := simulateSample(t, append(args, "--json")...)
	if err := json.Unmarshal([]byte(stdout), &fields); status != 0 || err != nil {
		t.Fatalf("status %d, %v: %s", status, err, stderr)
	}
	return fields
}

func TestSimulateJSON(t *testing.T) {
	fields := simulateJSON(t, "--cache-size", "64GiB", "--idle", "auto", "--max-spin-ups", "0", "--drive", "reference")
	for name, want := range map[string]float64{
		"requests": 3, "reads": 2, "writes": 1, "read_bytes": 8192, "write_bytes": 8192, "duration_seconds": 2000, "spin_ups": 1, "read_hit_ratio": 0.5,
	} {
		if fields[name] != want {
			t.Errorf("%s is %v; want %v", name, fields[name], want)
		}
	}
	for _, name := range []string{"energy_joules", "ssd_written_bytes", "latency_mean_ms", "latency_p99_ms"} {
		if value, _ := fields[name].(float64); value <= 0 {
			t.Errorf("%s is %v", name, fields[name])
		}
	}
	for name, want := range map[string][2]float64{"always-on": {10000, 0}, "hd-idle": {7040, 2}, "paper": {1884, 1}, "optimum": {1800, 1}} {
		got := fields["baselines"].(map[string]any)[name].(map[string]any)
		if off := got["energy_joules"].(float64) - want[0]; off*off > 1e-6 || got["spin_ups"] != want[1] {
			t.Errorf("%s is %v; want %v", name, got, want)
		}
	}
}

func TestSimulateTakesOwnFiguresAndACalibratedDrive(t *testing.T) {
	if fields := simulateJSON(t, "--idle", "never", "--idle-watts", "20"); fields["spin_ups"] != 0.0 || fields["energy_joules"].(float64) < 40000 {
		t.Errorf("%v spin-ups and %v J", fields["spin_ups"], fields["energy_joules"])
	}
	model, _ := json.Marshal(diskmodel.Reference(1e12))
	path := filepath.Join(t.TempDir(), "model.json")
	if err := os.WriteFile(path, model, 0o600); err != nil {
		t.Fatal(err)
	}
	if with, without := simulateJSON(t, "--drive", path)["latency_p99_ms"].(float64), simulateJSON(t)["latency_p99_ms"].(float64); with < without+5 {
		t.Errorf("the slowest read takes %v ms with seeks and %v ms without", with, without)
	}
}

func TestSimulateText(t *testing.T) {
	_, stdout, _ := simulateSample(t, "--placement", "model")
	for _, want := range []string{"kWh a year", "Spin-ups", "Read hits", "Written to the SSD", "hd-idle", "Next epoch", "oracle"} {
		if !strings.Contains(stdout, want) {
			t.Errorf("no %q in\n%s", want, stdout)
		}
	}
}

func TestSimulateCountsTheSSD(t *testing.T) {
	saved := func(args ...string) float64 {
		return simulateJSON(t, args...)["saving"].(map[string]any)["against_hd_idle_kwh_per_year"].(float64)
	}
	if cost := saved("--ssd-watts", "0") - saved(); cost < 4.38 || cost > 4.39 {
		t.Errorf("half a watt costs %v kWh a year", cost)
	}
}

func TestEnergyIsNeverMinusZero(t *testing.T) {
	for joules, want := range map[float64]string{-200: "about 0.00 kWh saved", -72000: "about 0.02 kWh lost to spin-ups", 3.6e6: "about 1.00 kWh saved"} {
		if got := describeEnergy(joules); got != want {
			t.Errorf("%v J: %s", joules, got)
		}
	}
}

func TestSimulateRefusesNonsense(t *testing.T) {
	for args, want := range map[string]string{
		"--cache-size 1M":                    "cache size must be",
		"--cache-size 1P":                    "cache size must be",
		"--set-size 3M":                      "power of two",
		"--ssd-watts -1":                     "from 0 to 100 W",
		"--drive floppy":                     "reference, nas",
		"--standby-watts 9":                  "above the standby",
		"--idle-watts NaN":                   "above the standby",
		"--transfer-rate 150":                "at least 1 MB",
		"--placement best":                   "lru, count",
		"--placement model --cache-size 64M": "at least 192 MiB",
	} {
		if status, _, stderr := simulateSample(t, strings.Fields(args)...); status != exitWrongCall || !strings.Contains(stderr, want) {
			t.Errorf("%s: status %d: %s", args, status, stderr)
		}
	}
	if status, _, stderr := simulateSample(t, "--disk-size", "1G"); status != exitFailure || !strings.Contains(stderr, "beyond a disk") {
		t.Errorf("status %d: %s", status, stderr)
	}
}
