//go:build race

package sim

func init() { underRaceDetector = true }
