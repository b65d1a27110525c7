package udev

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/internal/sysfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const (
	bridge = "sys/devices/usb1/"
	disk   = bridge + "0:0:0:1/block/sda/"
)

// machine has sda with one partition, our rules installed, and udev running.
func machine(t *testing.T, attrs map[string]string) sysfs.Root {
	root := sysfs.Root(t.TempDir())
	write := func(path, text string) {
		must(t, os.MkdirAll(filepath.Dir(root.Path(path)), 0o755))
		must(t, os.WriteFile(root.Path(path), []byte(text+"\n"), 0o644))
	}
	for _, path := range []string{"dev/sda", "dev/sda1", "run/udev/control", "usr/lib/udev/rules.d/" + shippedRules, "sys/class/block/.keep"} {
		write(path, "")
	}
	write(disk+"sda1/partition", "1")
	write(disk+"sda1/start", "2048")
	must(t, os.Symlink("../..", root.Path(disk, "device")))
	must(t, os.Symlink(root.Path(disk), root.Path("sys/class/block/sda")))
	must(t, os.Symlink(root.Path(disk, "sda1"), root.Path("sys/class/block/sda1")))
	for path, text := range attrs {
		write(path, text)
	}
	return root
}

func TestHideKnowsADiskByWhatItIs(t *testing.T) {
	for _, c := range []struct {
		path  string
		attrs map[string]string
		want  string
	}{
		{"/dev/sda", map[string]string{disk + "device/wwid": "t10.ATA  A1  "}, `ATTRS{wwid}=="t10.ATA  A1", ENV{DEVTYPE}=="disk"`},
		{"/dev/sda1", map[string]string{disk + "serial": " 7"}, `ATTRS{serial}==" 7", ENV{DEVTYPE}=="partition", ATTR{start}=="2048"`},
		{"/dev/sda", map[string]string{disk + "dm/uuid": "a\", RUN+=\"$x\n*|[\\"}, `ATTRS{dm/uuid}=="a?? RUN????x?????", ENV`},
		{"/dev/sda", map[string]string{disk + "device/wwid": "naa.0000", bridge + "idVendor": "152d", bridge + "serial": "D1"},
			`ATTRS{serial}=="D1", DEVPATH=="*:1/block/*"`},
	} {
		synctest.Test(t, func(t *testing.T) {
			rules := newRules(machine(t, c.attrs), "/state")
			must(t, rules.Hide("media", c.path))
			if rule, _ := os.ReadFile(rules.file("media")); !strings.Contains(string(rule), c.want) {
				t.Errorf("got %s\nwant %s", rule, c.want)
			}
		})
	}
}

func TestNamelessDiskIsNotHidden(t *testing.T) {
	rules := newRules(machine(t, nil), "/state")
	if err := rules.Hide("media", "/dev/sda"); err == nil || exists(rules.file("media")) {
		t.Errorf("got %v", err)
	}
}

// Each event makes udev send the drive commands.
func TestOnlyAChangeRaisesAnEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := machine(t, map[string]string{disk + "serial": "7"})
		rules := newRules(root, "/state")
		for i, step := range []func(string, string) error{rules.Hide, rules.Hide, rules.Reveal, rules.Reveal} {
			must(t, step("media", "/dev/sda"))
			if raised := os.Remove(root.Path(disk, "uevent")) == nil; raised != (i%2 == 0) {
				t.Errorf("step %d: event raised is %v", i, raised)
			}
		}
	})
}

func TestKeepOnlySparesOtherCaches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := machine(t, map[string]string{disk + "serial": "7"})
		ours, theirs := newRules(root, "/a"), newRules(root, "/b")
		must(t, ours.Hide("kept", "/dev/sda"))
		must(t, ours.Hide("old", "/dev/sda"))
		must(t, theirs.Hide("old", "/dev/sda"))
		must(t, ours.KeepOnly([]string{"kept"}))
		if !exists(ours.file("kept")) || exists(ours.file("old")) || !exists(theirs.file("old")) {
			t.Error("the wrong rules are left")
		}
	})
}

func TestWithoutOurRulesOnlyALinkIsMade(t *testing.T) {
	root := machine(t, map[string]string{disk + "serial": "7"})
	must(t, os.RemoveAll(root.Path("usr")))
	rules := newRules(root, "/state")
	must(t, rules.Hide("media", "/dev/sda"))
	must(t, rules.Name("media", 3))
	if target, _ := os.Readlink(root.Path(linksDir, "media")); target != "../ublkb3" || exists(root.Path("etc")) {
		t.Errorf("the link leads to %q, and /etc exists is %v", target, exists(root.Path("etc")))
	}
	rules.Unname("media", 3)
	if _, err := os.Lstat(root.Path(linksDir, "media")); err == nil {
		t.Error("the link is still there")
	}
}
