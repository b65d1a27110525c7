package reclaim

import (
	"os"
	"path/filepath"
	"testing"
)

// TakeReserve changes the machine, so only test/guest runs it.

func TestASettingIsRaisedAndNeverLowered(t *testing.T) {
	path := filepath.Join(t.TempDir(), "setting")
	for had, want := range map[string]string{"1810\n": "16384", "67584\n": "67584\n"} {
		if err := os.WriteFile(path, []byte(had), 0o600); err != nil {
			t.Fatal(err)
		}
		err := raise(path, 16384)
		if got, _ := os.ReadFile(path); err != nil || string(got) != want {
			t.Errorf("%q became %q (error %v), want %q", had, got, err, want)
		}
	}
}
