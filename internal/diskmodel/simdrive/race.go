package simdrive

import (
	"runtime/debug"
	"slices"
	"testing"
)

// SkipUnderRace skips a test that is all arithmetic, which the race detector slows twentyfold for nothing.
func SkipUnderRace(t testing.TB) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("too slow under the race detector")
	}
}
