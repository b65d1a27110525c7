//go:build guest

package guest

import "testing"

func TestScan(t *testing.T) {
	m := New(t)
	onlyReads := func(from, to string) func(*testing.T) {
		return func(t *testing.T) {
			if sent := m.Sent(t, 1, from, to); sent.Reads < 64 || sent.Wakers() != sent.Reads {
				t.Errorf("the disk got %+v, want reads and nothing else", sent)
			}
		}
	}
	m.Scenarios("scan.sh",
		Scenario{Name: "bad_places", Check: onlyReads("before", "after")},
		Scenario{Name: "rescue", Check: onlyReads("served", "scanned")})
}
