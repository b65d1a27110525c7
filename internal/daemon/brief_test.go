package daemon

import (
	"os"
	"strings"
	"testing"
)

// If its condition named another file, the unit would be skipped in silence.
func TestTheWaitForMountsLooksForTheBrief(t *testing.T) {
	text, err := os.ReadFile("../../deploy/systemd/ssdcached-mounts.service")
	if want := "ConditionPathExistsGlob=" + briefPrefix + "*\n"; err != nil || !strings.Contains(string(text), want) {
		t.Errorf("the unit lacks %q: %v", want, err)
	}
}
