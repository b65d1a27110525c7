package drive

import "testing"

func TestCommandTimeoutIsRaisedForDrivesThatWeStopAndNeverLowered(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		for _, c := range []struct {
			method    Method
			had, want string
		}{{Auto, "30", "120"}, {Auto, "180", "180"}, {None, "30", "30"}} {
			r.Set("sda", "device/timeout="+c.had)
			r.open("sda", Options{Method: c.method})
			if got := r.Node("sda").Attr("device/timeout"); got != c.want {
				t.Errorf("%v: %s became %s, want %s", c.method, c.had, got, c.want)
			}
		}
	})
}
