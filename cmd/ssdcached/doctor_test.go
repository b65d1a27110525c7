package main

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/doctor"
)

func TestDoctorFailsExactlyWhenItListsAProblem(t *testing.T) {
	dir := t.TempDir()
	var stdout, stderr bytes.Buffer
	status := run(t.Context(), []string{"doctor", "--json", "--state-dir", dir}, &stdout, &stderr)
	var report doctorReport
	if err := json.Unmarshal(stdout.Bytes(), &report); err != nil {
		t.Fatalf("%v: %s%s", err, &stdout, &stderr)
	}
	problem := slices.ContainsFunc(report.Findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem })
	if len(report.Findings) < 8 || (status == exitFailure) != problem || (report.Problems > 0) != problem {
		t.Errorf("exit status %d with %s", status, &stdout)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("doctor made %v", left)
	}
}

func TestDoctorPrintsAMountPointAsText(t *testing.T) {
	var out strings.Builder
	doctorReport{Findings: []doctor.Finding{{Check: "atime", Level: doctor.Warning, Message: "/mnt/a\x1b[2J\nb", Remedy: "Add noatime."}}}.print(&out)
	if want := "warning  atime  \"/mnt/a\\x1b[2J\\nb\"\n                Remedy: Add noatime.\n"; out.String() != want {
		t.Errorf("got %q", out.String())
	}
}
