package main

import (
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/state"
)

func TestWakesAreGroupedByProgramAndFolder(t *testing.T) {
	var wakes []state.Wake
	for i, w := range [][2]string{
		{"mpv", "/srv/show/s1/e1.mkv"}, {"updatedb.plocat", "/srv"}, {"mpv", "/srv/show/s2/e1.mkv"}, {"mpv", ""},
		{"cat", "/srv/it's; here"}, {"\x1b[2J", "/srv/\x1b[2J"},
	} {
		wakes = append(wakes, state.Wake{Time: time.Unix(int64(i), 0), Volume: "media", Reason: "read-miss", Process: w[0], PID: 7, Path: w[1]})
	}
	var out strings.Builder
	printWakes(&out, wakes)
	for _, want := range []string{"3 for read-miss by mpv in /srv/show.", "pin /srv/show\n", "PRUNEPATHS", `pin '/srv/it'\''s; here'`, "mpv[7]"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q is missing from:\n%s", want, &out)
		}
	}
	if strings.Contains(out.String(), "\x1b") {
		t.Errorf("a name reaches the terminal unquoted:\n%q", &out)
	}
}
