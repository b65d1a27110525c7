package device

import (
	"fmt"
	"testing"
	"time"
)

const mirrorTable = "raid1 4 0 nosync region_size 4096 2 254:0 254:1 254:2 254:3"

func TestRAIDStatusAndTable(t *testing.T) {
	for _, c := range []struct{ status, table, want string }{
		{"raid1 2 AA 8/8 idle 0 0 -", mirrorTable, "{idle 5s []}"},
		{"raid1 2 aD 4/8 recover 0 0 -", mirrorTable, "{recover 5s [254:2 254:3]}"},
		{"raid1 2 A- 8/8 idle 0 0 -", "raid1 3 0 daemon_sleep 250 2 254:0 254:1 - -", "{idle 1s []}"},
		{"raid1 2 AA 8/8 idle 0 0 -", "raid1 1 0 2 - 8:0 - 8:16", "{idle 0s []}"},
		{"raid0 2 AA 8/8 idle 0 0 -", "raid0 1 128 2 254:0 254:1 254:2 254:3", "{idle 0s []}"},
		{"raid1 3 AAA 8/8 idle 0 0 -", mirrorTable, ""},
		{"", mirrorTable, ""},
	} {
		raid, err := parseRAID(c.status, c.table, 4*time.Millisecond)
		if (err != nil) != (c.want == "") || err == nil && fmt.Sprint(raid) != c.want {
			t.Errorf("%q and %q: %v, %v", c.status, c.table, raid, err)
		}
	}
}

func FuzzRAID(f *testing.F) {
	f.Add("raid1 2 aD 4/8 recover 0 0 -", mirrorTable)
	f.Add("raid1 1 A 8/8 idle", "raid1 1 daemon_sleep 1 - -")
	f.Fuzz(func(_ *testing.T, status, table string) { _, _ = parseRAID(status, table, time.Millisecond) })
}
