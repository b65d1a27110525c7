//go:build guest

package service

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestUnderSystemd(t *testing.T) {
	dir := scratch(t)
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	buildPackages(t, filepath.Join(dir, "old"), "1.0.0", "deb")
	buildPackages(t, filepath.Join(dir, "upgrade"), "1.0.1", "deb")
	command(t, ".", "./disks", dir)

	console := boot(t, dir, "first-boot")
	stopping := strings.LastIndex(console, "Stopping ssdcached")  // the first is the restart
	for _, mount := range []string{"/srv/media", "/srv/backup"} { // one from fstab, and one by hand
		if at := regexp.MustCompile(`Unmounted .*` + mount).FindStringIndex(console); at == nil || at[0] > stopping {
			t.Fatalf("%s was not unmounted before the daemon stopped:\n%s", mount, console)
		}
	}
	want, err := os.ReadFile(filepath.Join(dir, "new"))
	must(t, err)
	for _, bare := range []string{"hdd.img", "hdd2.img?offset=1048576"} {
		if strings.Contains(command(t, dir, "dumpe2fs", "-h", bare), "needs_recovery") {
			t.Errorf("%s was not unmounted cleanly", bare)
		}
		command(t, dir, "e2fsck", "-fn", bare)
		if !strings.HasSuffix(command(t, dir, "debugfs", "-R", "cat /new", bare), string(want)) {
			t.Errorf("%s lacks what was written last", bare)
		}
	}

	boot(t, dir, "second-boot")
}

func boot(t *testing.T, dir, script string) (console string) {
	t.Helper()
	console = command(t, checkout, "AS_INIT=1", "DISKS=2", "SSD_SIZE=512M", "TIMEOUT=420",
		"test/rig/guest", dir, "test/service/boot", script)
	if regexp.MustCompile(`Failed to (start|mount)|\[ TIME \]|\[DEPEND\]|ordering cycle`).MatchString(console) {
		t.Fatalf("a unit failed:\n%s", console)
	}
	t.Logf("%s:\n%s", script, strings.Join(regexp.MustCompile(`== \d+s: .*`).FindAllString(console, -1), "\n"))
	return console
}
