package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
)

// writeWorkload saves a day in which every ten minutes bring a burst on one of two disks.
func writeWorkload(t *testing.T, fileName, diskName string) string {
	t.Helper()
	var text strings.Builder
	text.WriteString("time_s\tdisk\top\toffset\tsize\n")
	for i := range 2880 {
		burst := i / 20
		fmt.Fprintf(&text, "%d\t%s\t%s\t%d\t65536\n", burst*600+i%20, []string{"sda", diskName}[burst%2],
			[]string{"read", "read", "write"}[burst%3], int64(burst%50)<<26+int64(i%20)<<16)
	}
	path := filepath.Join(t.TempDir(), fileName)
	if err := os.WriteFile(path, []byte(text.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func runOnTrace(t *testing.T, args ...string) (status int, stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	status = run(t.Context(), append(args, "--state-dir", t.TempDir()), &out, &errs)
	return status, out.String(), errs.String()
}

func TestAnalyzeJSON(t *testing.T) {
	path := filepath.Join(t.TempDir(), "odd.csv")
	table := "at,what,where,n\n0,0,0,8\n1,0,7,1\n2,1,0,1\n3,1,0,2\n4,0,1,7\n5,1,8,8\n6,0,100,1\n"
	if err := os.WriteFile(path, []byte(table), 0o600); err != nil {
		t.Fatal(err)
	}
	status, stdout, stderr := runOnTrace(t, "analyze", path, "--json", "--columns", "time=at,op=what,offset=3,size=N",
		"--ops", "0,1", "--time-unit", "ms", "--offset-unit", "sectors", "--size-unit", "512")
	var got struct {
		Classes  map[string]int `json:"classes"`
		Duration float64        `json:"duration_seconds"`
	}
	if err := json.Unmarshal([]byte(stdout), &got); status != 0 || err != nil {
		t.Fatal(status, err, stderr)
	}
	want := map[string]int{"rar": 1, "raw": 1, "read_no_conflict": 2, "war": 1, "waw": 1, "write_no_conflict": 1}
	if !reflect.DeepEqual(got.Classes, want) || got.Duration != 0.006 {
		t.Errorf("got %+v", got)
	}
}

func TestAdviseEndsWithARecommendation(t *testing.T) {
	status, stdout, stderr := runOnTrace(t, "advise", writeWorkload(t, "day.tsv", "sdb"), "--sizes", "300MiB", "--simulate=false")
	paragraphs := strings.Split(stdout, "\n\n")
	if status != 0 || !strings.HasPrefix(paragraphs[len(paragraphs)-1], "128 MiB is enough") ||
		!strings.Contains(stdout, "\n  300 MiB ") || !strings.Contains(stderr, "2 disks") {
		t.Errorf("status %d\n%s%s", status, stdout, stderr)
	}
}

func TestAdviseShowsRAID5OnlyWhenAsked(t *testing.T) {
	path := writeWorkload(t, "day.tsv", "sdb")
	for flag, want := range map[string]bool{"--growth=2": false, "--raid5": true, "--array-disks=8": true, "--json": true} {
		status, stdout, stderr := runOnTrace(t, "advise", path, "--simulate=false", flag)
		if status != 0 || strings.Contains(stdout, "mirror") != want {
			t.Errorf("%s: status %d\n%s%s", flag, status, stdout, stderr)
		}
	}
}

func TestAdviseAgreesWithSimulate(t *testing.T) {
	type outcome struct {
		Size    int64   `json:"size_bytes"`
		SpinUps int     `json:"spin_ups"`
		Hits    float64 `json:"read_hit_ratio"`
	}
	path := writeWorkload(t, "day.tsv", "sdb")
	var advised struct {
		Trials []outcome `json:"trials"`
	}
	_, stdout, stderr := runOnTrace(t, "advise", path, "--json", "--drive", "laptop")
	if err := json.Unmarshal([]byte(stdout), &advised); err != nil || len(advised.Trials) < 2 {
		t.Fatal(err, stdout, stderr)
	}
	for _, trial := range advised.Trials {
		simulated := outcome{Size: trial.Size}
		_, stdout, _ := runOnTrace(t, "simulate", path, "--json", "--drive", "laptop", "--cache-size", fmt.Sprint(trial.Size))
		if err := json.Unmarshal([]byte(stdout), &simulated); err != nil || simulated != trial {
			t.Errorf("advise has %+v, simulate %+v, %v", trial, simulated, err)
		}
	}
}

func TestAdviseAsksTheDaemon(t *testing.T) {
	dir := t.TempDir()
	ask := func(args ...string) (int, string) {
		var out strings.Builder
		return run(t.Context(), append(args, "--state-dir", dir), &out, &out), out.String()
	}
	if status, output := ask("advise"); status != exitFailure || !strings.Contains(output, "not running") {
		t.Errorf("status %d, %s", status, output)
	}
	if status, output := ask("advise", "--sizes", "1G"); status != exitWrongCall || !strings.Contains(output, "needs a trace") {
		t.Errorf("status %d, %s", status, output)
	}
	now := time.Unix(1e9, 0)
	collector := reuse.NewCollector(units.MiB, 64*units.MiB, now)
	for i := range int64(2000) {
		now = now.Add(time.Minute)
		collector.Observe(now, reuse.Access{VolumeSize: units.GiB, Offset: i % 100 * units.MiB, Length: 4096})
	}
	server, err := control.Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	daemon.ProfileCall.Handle(server, func(context.Context, control.None, func(control.None)) (reuse.Profile, error) {
		return collector.Profile(now), nil
	})
	server.Serve()
	defer server.Close()
	if status, output := ask("advise"); status != 0 || !strings.Contains(output, "128 MiB is enough") {
		t.Errorf("status %d, %s", status, output)
	}
	file := writeConfigFile(t, "state-dir = '"+dir+"'\n")
	var out strings.Builder
	if status := run(t.Context(), []string{"advise", "--config", file}, &out, &out); status != 0 {
		t.Errorf("with the state directory in a file: status %d, %s", status, &out)
	}
}

func TestTraceCommandsRefuseWrongCalls(t *testing.T) {
	path := writeWorkload(t, "day.tsv", "sdb")
	for _, args := range [][]string{
		{"analyze", "--chunk", "0"}, {"analyze", "--time-unit", "ticks"}, {"analyze", "--columns", "colour=1"}, {"analyze", "--ops", "r"},
		{"analyze", "--html", path}, {"advise", "--html", path}, {"advise", "--html", filepath.Join(path, "missing", "page.html")},
		{"advise", "--growth", "NaN"}, {"advise", "--set-size", "3MiB"}, {"advise", "--sizes", "1KiB"},
		{"advise", "--mirror-share", "0.3"}, {"advise", "--array-disks", "4", "--parity-group", "5"},
	} {
		if status, _, stderr := runOnTrace(t, append(args, path)...); status != exitWrongCall {
			t.Errorf("%q: status %d, %s", args, status, stderr)
		}
	}
	if status, _, stderr := runOnTrace(t, "analyze", path+".missing"); status != exitFailure || !strings.Contains(stderr, "no such file") {
		t.Errorf("status %d, %s", status, stderr)
	}
}
