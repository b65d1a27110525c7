// Package invariant has the engine's self-checks. They cost nothing unless the program is built with
// -race or -tags invariants.
package invariant

// Holds panics if the checks are on and a rule is broken. Guard a costly condition with On.
func Holds(condition bool, rule string) {
	if On && !condition {
		panic("broken invariant: " + rule)
	}
}
