package frontend

import (
	"context"
	"errors"
	"testing"
)

// fakeKind has at most one orphan, which is in use.
type fakeKind struct {
	orphan  string
	unsure  error
	offered bool
}

func (f *fakeKind) Find(context.Context, Owner) (string, error) { return f.orphan, f.unsure }
func (f *fakeKind) InUse(path string) (bool, error)             { return path == f.orphan, nil }

func (f *fakeKind) Offer(context.Context, Volume) (Device, error) {
	f.offered = true
	return nil, nil
}

func (f *fakeKind) Remove(context.Context, string, Owner, bool) error {
	if f.orphan != "" {
		return ErrInUse
	}
	return f.unsure
}

func TestAVolumeKeepsTheKindOfDeviceThatItsUsersWaitOn(t *testing.T) {
	fault := errors.New("fault")
	for name, c := range map[string]struct {
		ublk, nbd         fakeKind
		noUblk            error
		wantUblk, wantNBD bool
	}{
		"ublk first":           {wantUblk: true},
		"no ublk":              {noUblk: fault, wantNBD: true},
		"ublk has come":        {nbd: fakeKind{orphan: "/dev/nbd3"}, wantNBD: true},
		"ublk has been barred": {ublk: fakeKind{orphan: "/dev/ublkb3"}, noUblk: fault, wantUblk: true},
		"unsure of ublk":       {ublk: fakeKind{unsure: fault}, noUblk: fault},
		"unsure of NBD":        {nbd: fakeKind{unsure: fault}},
	} {
		t.Run(name, func(t *testing.T) {
			k := &Kernel{ublk: &c.ublk, nbd: &c.nbd, NoUblk: c.noUblk}
			orphan, unsure := c.ublk.orphan+c.nbd.orphan, !c.wantUblk && !c.wantNBD
			if _, err := k.Offer(t.Context(), Volume{}); c.ublk.offered != c.wantUblk || c.nbd.offered != c.wantNBD || (err != nil) != unsure {
				t.Errorf("offered by ublk: %v, by NBD: %v; %v", c.ublk.offered, c.nbd.offered, err)
			}
			if path, err := k.Find(t.Context(), 1); path != orphan || (err != nil) != unsure {
				t.Errorf("found %q, %v", path, err)
			}
			if used, _ := k.InUse(orphan); orphan != "" && !used {
				t.Error("the wrong kind was asked whether the device is in use")
			}
			if err := k.Remove(t.Context(), "a", 1, false); (err != nil) != (unsure || orphan != "") {
				t.Errorf("Remove returned %v", err)
			}
		})
	}
}
