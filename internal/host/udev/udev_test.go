package udev

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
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
	root := sysfs.At(t.TempDir())
	write := func(path, text string) {
		must(t, os.MkdirAll(filepath.Dir(root.Path(path)), 0o755))
		must(t, os.WriteFile(root.Path(path), []byte(text+"\n"), 0o644))
	}
	for _, path := range []string{"dev/sda", "dev/sda1", "run/udev/control", "usr/lib/udev/rules.d/" + shippedRules, "sys/class/block/.keep"} {
		write(path, "")
	}
	write(disk+"dev", "8:0")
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

func trusting(root sysfs.Root, stateDir string, trust device.Trust) Rules {
	rules := newRules(root, stateDir)
	rules.look = func(string) (device.Facts, error) { return device.Facts{Trust: trust}, nil }
	return rules
}

func written(rules Rules, volume string) string {
	early, _ := os.ReadFile(rules.file(beforeProbe, volume))
	late, _ := os.ReadFile(rules.file(afterProbe, volume))
	return string(early) + string(late)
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
			rules := trusting(machine(t, c.attrs), "/state", device.BridgeName)
			must(t, rules.Hide("media", c.path, ""))
			if rule := written(rules, "media"); !strings.Contains(rule, c.want) {
				t.Errorf("got %s\nwant %s", rule, c.want)
			}
		})
	}
}

func TestADoubtfulNameGivesWayToTheContents(t *testing.T) {
	const content, want = `UUID=a"* UUID_SUB=b`, `ENV{ID_FS_UUID_ENC}=="a??", ENV{ID_FS_UUID_SUB_ENC}=="b"`
	for _, trust := range []device.Trust{device.NoName, device.BridgeName, device.OwnName} {
		synctest.Test(t, func(t *testing.T) {
			rules := trusting(machine(t, map[string]string{disk + "serial": "7"}), "/state", trust)
			must(t, rules.Hide("media", "/dev/sda", content))
			if rule := written(rules, "media"); !strings.Contains(rule, want) || strings.Contains(rule, "{serial}") != (trust == device.OwnName) {
				t.Errorf("trust %d: %s", trust, rule)
			}
			err := rules.Hide("media", "/dev/sda", "")
			if rule := written(rules, "media"); (err != nil) != (trust == device.NoName) || (rule == "") != (err != nil) || strings.Contains(rule, "UUID") {
				t.Errorf("trust %d without contents: %v: %s", trust, err, rule)
			}
		})
	}
}

// Each event makes udev send the drive commands.
func TestAnEventIsRaisedOnlyToHideOrReveal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := machine(t, map[string]string{disk + "serial": "7", "run/udev/data/b8:0": ""})
		rules := trusting(root, "/state", device.BridgeName)
		step := func(what string, wantEvent bool, err error) {
			must(t, err)
			if raised := os.Remove(root.Path(disk, "uevent")) == nil; raised != wantEvent {
				t.Errorf("%s: event raised is %v", what, raised)
			}
		}
		step("hide", true, rules.Hide("media", "/dev/sda", ""))
		step("hide again", false, rules.Hide("media", "/dev/sda", ""))
		must(t, os.WriteFile(root.Path("run/udev/data/b8:0"), []byte("I:1\nE:SSDCACHED_DISK=1\n"), 0o644))
		step("first contents", false, rules.Hide("media", "/dev/sda", "UUID=a"))
		step("new contents", false, rules.Hide("media", "/dev/sda", "PTUUID=b"))
		step("reveal", true, rules.Reveal("media", "/dev/sda"))
		step("reveal again", false, rules.Reveal("media", "/dev/sda"))
		if left := written(rules, "media"); left != "" {
			t.Errorf("left: %s", left)
		}
	})
}

func TestKeepOnlySparesOtherCaches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := machine(t, map[string]string{disk + "serial": "7"})
		ours, theirs := trusting(root, "/a", device.OwnName), trusting(root, "/b", device.OwnName)
		must(t, ours.Hide("kept", "/dev/sda", "UUID=a"))
		must(t, ours.Hide("old", "/dev/sda", "UUID=a"))
		must(t, theirs.Hide("old", "/dev/sda", "UUID=a"))
		must(t, ours.KeepOnly([]string{"kept"}))
		if written(ours, "kept") != written(theirs, "old") || written(ours, "kept") == "" || written(ours, "old") != "" {
			t.Error("the wrong rules are left")
		}
	})
}

func TestWithoutOurRulesOnlyALinkIsMade(t *testing.T) {
	root := machine(t, map[string]string{disk + "serial": "7"})
	must(t, os.RemoveAll(root.Path("usr")))
	rules := newRules(root, "/state")
	must(t, rules.Hide("media", "/dev/sda", "UUID=a"))
	must(t, rules.Name("media", "ublkb3"))
	if target, _ := os.Readlink(root.Path(linksDir, "media")); target != "../ublkb3" || exists(root.Path("etc")) {
		t.Errorf("the link leads to %q, and /etc exists is %v", target, exists(root.Path("etc")))
	}
	rules.Unname("media", "ublkb3")
	if _, err := os.Lstat(root.Path(linksDir, "media")); err == nil {
		t.Error("the link is still there")
	}
}

func TestAnNBDDeviceIsNamedByItsLabel(t *testing.T) {
	root := machine(t, map[string]string{disk + "serial": "7"})
	rules, name := newRules(root, "/state"), root.Path(namesDir, "ssdcached-1")
	must(t, rules.NameLabel("my\nfilms", "ssdcached-1"))
	if text, _ := os.ReadFile(name); string(text) != "SSDCACHED_NAME=my_films\n" {
		t.Errorf("udev is told %q", text)
	}
	if rules.UnnameNBD("my\nfilms", "ssdcached-1", "nbd0"); exists(name) {
		t.Error("the name is still there")
	}
}
