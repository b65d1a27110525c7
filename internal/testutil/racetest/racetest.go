// Package racetest lets tests that are all arithmetic avoid the race detector, which slows them tenfold or more.
package racetest

import (
	"runtime/debug"
	"slices"
	"testing"
)

// Enabled reports whether the race detector is on.
func Enabled() bool {
	build, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Skip skips a test under the race detector.
func Skip(t testing.TB) {
	t.Helper()
	if Enabled() {
		t.Skip("too slow under the race detector")
	}
}
