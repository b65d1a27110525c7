package watcher

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func TestTheNextFilesAreOfTheSameKindInNaturalOrder(t *testing.T) {
	names := []string{"e10.mkv", "E1.mkv", "e2.srt", "e9.MKV", "e2.mkv", "E3.mkv", "cover.jpg"}
	if got, want := following("e2.mkv", names), []string{"E3.mkv", "e9.MKV", "e10.mkv"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOnlyAnOpenFileOfAProcessThatDoesNotSweepCanBePlayed(t *testing.T) {
	r, now := newRecent(), time.Now()
	note := func(pid int, name string, mask uint64) { r.note(now, event{mask, pid, fileID{name: name}}, "") }
	for n := range sweepFiles {
		note(1, fmt.Sprint("copied", n), unix.FAN_OPEN|unix.FAN_ACCESS)
	}
	note(2, "scanned", unix.FAN_OPEN|unix.FAN_ACCESS|unix.FAN_CLOSE_NOWRITE)
	note(3, "recorded", unix.FAN_MODIFY)
	note(3, "recorded", unix.FAN_ACCESS)
	note(4, ".", unix.FAN_OPEN)
	note(4, "film", unix.FAN_ACCESS)
	if got := r.playable(now); len(got) != 1 || got[0].file.name != "film" {
		t.Errorf("got %+v", got)
	}
}

func TestPathsLeadOutOfAViewAndBack(t *testing.T) {
	v, mounts := &view{base: "/"}, []sysfs.Mount{{Root: "/@home", Point: "/home"}, {Root: "/@media", Point: "/srv/media"}}
	for inner, outer := range map[string]string{"@media/a b/c": "/srv/media/a b/c", "@media": "/srv/media"} {
		if got, ok := v.inside(outer, mounts[1]); v.outside(inner, mounts) != outer || got != inner || !ok {
			t.Errorf("%s is %s outside, and %s is %s inside", inner, v.outside(inner, mounts), outer, got)
		}
	}
	if got := v.outside("@mediaX/c", mounts); got != "/@mediaX/c" {
		t.Errorf("a file that no mount shows is called %s", got)
	}
	if _, ok := (&view{base: "/@home"}).inside("/srv/media/c", mounts[1]); ok {
		t.Error("a path beside the view is inside it")
	}
}

func sampleEvent() []byte {
	ne, data := binary.NativeEndian, make([]byte, 56)
	ne.PutUint32(data, uint32(len(data)))
	ne.PutUint64(data[8:], unix.FAN_OPEN)
	ne.PutUint32(data[20:], 77)
	data[24] = unix.FAN_EVENT_INFO_TYPE_DFID_NAME
	ne.PutUint32(data[36:], 4)
	ne.PutUint32(data[40:], 1)
	copy(data[44:], "DIR0film")
	return data
}

func TestEventsAreParsed(t *testing.T) {
	want := event{unix.FAN_OPEN, 77, fileID{handle{1, "DIR0"}, "film"}}
	if got := slices.Collect(parseEvents(append(sampleEvent(), sampleEvent()...))); !slices.Equal(got, []event{want, want}) {
		t.Errorf("got %+v", got)
	}
}

func FuzzEvents(f *testing.F) {
	f.Add(sampleEvent())
	f.Fuzz(func(t *testing.T, data []byte) {
		if events := slices.Collect(parseEvents(data)); len(events)*unix.FAN_EVENT_METADATA_LEN > len(data) {
			t.Errorf("%d events in %d bytes", len(events), len(data))
		}
	})
}
