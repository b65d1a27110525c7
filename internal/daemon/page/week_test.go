package page

import (
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
)

func TestTodaysTimeline(t *testing.T) {
	const h = time.Hour
	at := midnight(evening, 0).Add
	now := at(20 * h)
	for name, c := range map[string]struct {
		wakes   []wake
		present control.Power
		want    string
	}{
		"nothing on record":        {nil, control.Power{State: "unknown"}, "100% unknown"},
		"asleep since yesterday":   {nil, control.Power{State: "standby", Since: at(-h)}, "100% asleep"},
		"a start at ten":           {nil, control.Power{State: "cannot-stop", Since: at(10 * h)}, "50% spinning, 50% unknown"},
		"one wake":                 {[]wake{{at(4 * h), "", 9 * h, 2 * h}}, control.Power{State: "standby", Since: at(6 * h)}, "90% asleep, 10% spinning"},
		"a crash while it spun":    {[]wake{{at(4 * h), "", 4 * h, 0}}, control.Power{State: "active", Since: at(18 * h)}, "20% asleep, 10% spinning, 70% unknown"},
		"a restart between wakes":  {[]wake{{at(2 * h), "", 2 * h, h}, {at(19 * h), "", h, h}}, control.Power{}, "15% asleep, 10% spinning, 75% unknown"},
		"a clock that was changed": {[]wake{{at(4 * h), "", 4 * h, 6 * h}, {at(8 * h), "", 3 * h, h}, {at(30 * h), "", 25 * h, h}}, control.Power{}, "20% asleep, 30% spinning, 50% unknown"},
	} {
		if got := newWeek(c.wakes, c.present, now).Days[daysShown-1].Summary; got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestAShortWakeIsDrawnAndAGapIsNot(t *testing.T) {
	at := midnight(evening, 0).Add
	wakes := []wake{{at(-7 * 24 * time.Hour), "old", 0, time.Minute}, {at(6 * time.Hour), "flush", 3 * time.Hour, 5 * time.Second}}
	got := newWeek(wakes, control.Power{State: "standby", Since: at(6*time.Hour + 5*time.Second)}, at(12*time.Hour))
	today := got.Days[daysShown-1]
	if today.Asleep != "M60 0H120V1H60ZM121 0H240V1H121Z" || today.Spinning != "M120 0H121V1H120Z" || today.Future != "M240 0H480V1H240Z" {
		t.Errorf("got %+v", today)
	}
	if got.Wakes != 1 || today.Wakes != 1 || len(got.Reasons) != 1 || got.Reasons[0].Name != "flush" {
		t.Errorf("got %d wakes, for %+v", got.Wakes, got.Reasons)
	}
}
