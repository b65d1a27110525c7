//go:build invariants || race

package invariant

// On says whether the checks run.
const On = true
