//go:build guest

package guest

import (
	"os"
	"testing"
)

func TestWithoutUblk(t *testing.T) {
	m := New(t)
	for _, name := range []string{"59-ssdcached.rules", "63-ssdcached.rules"} {
		rules, err := os.ReadFile(inModule("deploy/udev", name))
		if err != nil {
			t.Fatal(err)
		}
		m.Write(name, rules)
	}
	scenarios := []Scenario{{Name: "nbd_restarts"}}
	if Soak() {
		for _, name := range []string{"neighbours", "long_waits", "hang_ups", "links", "private_mount", "refusals"} {
			scenarios = append(scenarios, Scenario{Name: "nbd_" + name})
		}
	}
	m.Scenarios("nbd.sh", scenarios...)
}
