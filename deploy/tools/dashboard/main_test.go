package main

import (
	"bytes"
	"os"
	"testing"
)

func TestCommittedDashboardIsCurrent(t *testing.T) {
	want, err := render()
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := os.ReadFile("../../grafana/ssdcached.json"); !bytes.Equal(got, want) {
		t.Fatal("deploy/grafana/ssdcached.json is behind the code: run deploy/regenerate")
	}
}
