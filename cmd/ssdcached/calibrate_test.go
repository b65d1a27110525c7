package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// runHealthCommand runs a command with its state in dir.
func runHealthCommand(t *testing.T, dir string, args ...string) (status int, stdout, stderr string) {
	var out, errs bytes.Buffer
	status = run(t.Context(), append(args, "--state-dir", filepath.Join(dir, "state")), &out, &errs)
	return status, out.String(), errs.String()
}

// writeDiskSimTrace writes the reads of a 7,200 rpm drive whose mean latency is 6 + 12·√d ms.
func writeDiskSimTrace(t *testing.T, path string) {
	const sectors = 1 << 24
	var text bytes.Buffer
	random, head := rand.New(rand.NewPCG(1, 1)), 0
	for range 2000 {
		sector := random.IntN(sectors)
		ms := 6 + 12*math.Sqrt(math.Abs(float64(sector-head))/sectors) + 8.33*(random.Float64()-0.5)
		fmt.Fprintf(&text, "R Hit %d 8 %.0f 20000\n", sector, 1000*ms)
		head = sector
	}
	if err := os.WriteFile(path, text.Bytes(), 0o644); err != nil {
		t.Fatal(err)
	}
}

func TestCalibrateFromATrace(t *testing.T) {
	dir := t.TempDir()
	tracePath, modelPath, plotPath := filepath.Join(dir, "trace"), filepath.Join(dir, "drive.json"), filepath.Join(dir, "drive.svg")
	writeDiskSimTrace(t, tracePath)
	status, out, errs := runHealthCommand(t, dir, "calibrate", "--from", tracePath, "--rpm", "7200", "--json", "--plot", plotPath)
	var fields map[string]any
	if err := json.Unmarshal([]byte(out), &fields); status != 0 || err != nil {
		t.Fatalf("status %d, %v: %s", status, err, errs)
	}
	for name, want := range map[string]float64{"rotation_ms": 8.33, "c0_ms": 6, "c1_ms": 12, "d_th": 0.8, "mae_ms": 2.08, "in_band": 1} {
		if got, ok := fields[name].(float64); !ok || math.Abs(got-want) > 0.25 {
			t.Errorf("%s is %v, want about %g", name, fields[name], want)
		}
	}
	if plot, _ := os.ReadFile(plotPath); !bytes.Contains(plot, []byte("7200 rpm")) {
		t.Error("the plot does not show the model")
	}
	if err := os.WriteFile(modelPath, []byte("\ufeff"+out), 0o644); err != nil {
		t.Fatal(err)
	}
	if model, err := loadDriveModel(newRoot(), modelPath); err != nil || model.C0 != fields["c0_ms"] {
		t.Errorf("read back as %+v, %v", model, err)
	}
}

func TestCalibrateRefuses(t *testing.T) {
	dir := t.TempDir()
	small := filepath.Join(dir, "small.svg")
	if err := os.WriteFile(small, make([]byte, 8192), 0o644); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{nil, 2, "either a disk"},
		{[]string{small, "--from", small}, 2, "either a disk"},
		{[]string{small, "--rpm", "7200"}, 2, "goes with --from"},
		{[]string{"--from", small, "--rpm", "7.2"}, 2, "like 7200"},
		{[]string{"--from", small, "--rpm", "NaN"}, 2, "like 7200"},
		{[]string{small, "--plot", "a.pdf"}, 2, ".svg or .png"},
		{[]string{small, "--plot", small}, 2, "overwrite"},
		{[]string{small}, 1, "does not behave like a spinning disk"},
	} {
		if status, _, errs := runHealthCommand(t, dir, append([]string{"calibrate"}, c.args...)...); status != c.status || !strings.Contains(errs, c.want) {
			t.Errorf("%q: status %d, %q", c.args, status, errs)
		}
	}
}
