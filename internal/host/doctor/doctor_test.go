package doctor

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

type machine = *sysfstest.Machine

// healthy is a file server with nothing wrong: sda1 is cached and mounted on /srv/films.
func healthy(t *testing.T) machine {
	m := sysfstest.New(t)
	m.Write("proc/sys/kernel/osrelease", "6.12.9-amd64")
	m.Write("dev/ublk-control", "")
	m.Drive("sda", "ATA")
	m.Drive("sdb", "ATA")
	m.Partition("sda", 1, 2048, 4096)
	m.Partition("sda", 2, 8192, 4096)
	m.Device("nvme0n1", nil)
	m.Device("ublkb0", nil)
	m.Mount("nvme0n1", "/", "ext4", "rw,relatime")
	m.Mount("ublkb0", "/srv/films", "xfs", "rw,noatime")
	m.Write("usr/bin/updatedb", "")
	m.Write("etc/updatedb.conf", `PRUNEPATHS = "/tmp /srv"`)
	m.Write("proc/70/comm", "smartd")
	m.Write("etc/smartd.conf", "DEVICESCAN -d removable -n standby -m root")
	return m
}

func examine(m machine) []Finding {
	return Examine(m.Root, "/var/lib/ssdcached", func() (Cache, error) { return Cache{"/var/cache/ssd", []string{"/dev/sda1"}}, nil })
}

// complaints gives what is not OK, as "level check".
func complaints(t *testing.T, findings []Finding) string {
	var list []string
	for _, f := range findings {
		if f.Level != OK {
			list = append(list, string(f.Level)+" "+f.Check)
		}
		if (f.Remedy == "") != (f.Level == OK) {
			t.Errorf("remedy and level disagree: %+v", f)
		}
	}
	return strings.Join(list, ", ")
}

func write(path, text string) func(machine) { return func(m machine) { m.Write(path, text) } }

func TestEachFaultIsFoundAndNothingElse(t *testing.T) {
	withoutUblk := func(modules string) func(machine) {
		return func(m machine) {
			os.Remove(m.Path("dev/ublk-control"))
			m.Write("lib/modules/6.12.9-amd64/modules.dep", modules)
		}
	}
	nbdOn := func(release string) func(machine) {
		return func(m machine) { m.Write("proc/sys/kernel/osrelease", release); m.Write("sys/module/nbd/refcnt", "0") }
	}
	smartd := func(text string) func(machine) { return write("etc/smartd.conf", text) }
	for name, c := range map[string]struct {
		change func(machine)
		want   string
	}{
		"healthy":          {func(machine) {}, ""},
		"old kernel":       {write("proc/sys/kernel/osrelease", "5.15.0-91"), "problem kernel"},
		"no io_uring":      {write("proc/sys/kernel/io_uring_disabled", "2"), "problem kernel"},
		"ublk not loaded":  {withoutUblk("kernel/drivers/block/ublk_drv.ko.xz:"), ""},
		"only NBD":         {withoutUblk("kernel/drivers/block/nbd.ko:"), ""},
		"NBD on 5.15":      {nbdOn("5.15.0-91"), ""},
		"NBD on 5.10":      {nbdOn("5.10.0-30"), "problem kernel"},
		"no block driver":  {withoutUblk("kernel/drivers/block/rnbd.ko:"), "problem modules"},
		"state on drive":   {func(m machine) { m.Mount("sda2", "/var/lib", "ext4", "rw") }, "warning disks, problem state-dir"},
		"state in memory":  {func(m machine) { m.Mount("tmpfs", "/var/lib", "tmpfs", "rw") }, "warning state-dir"},
		"state elsewhere":  {func(m machine) { m.Mount("sdb", "/var/lib", "ext4", "rw") }, ""},
		"cache on drive":   {func(m machine) { m.Mount("sda2", "/var/cache", "ext4", "rw") }, "warning disks, warning disks"},
		"swap on drive":    {write("proc/swaps", "Filename\n/dev/sda2 partition 1 0 -2"), "warning disks"},
		"disk missing":     {func(m machine) { os.Remove(m.Path("dev/sda1")) }, "warning disks"},
		"udisks":           {write("proc/71/comm", "udisksd"), "warning udisks"},
		"exporter":         {write("proc/71/comm", "smartctl_export"), "warning smartctl_exporter"},
		"drivetemp":        {write("sys/module/drivetemp/refcnt", "0"), "warning drivetemp"},
		"relatime":         {func(m machine) { m.Device("dm-0", []string{"ublkb0"}); m.Mount("dm-0", "/srv/b", "ext4", "rw") }, "warning atime"},
		"not pruned":       {write("etc/updatedb.conf", "# PRUNEPATHS=\"/srv\"\nPRUNEPATHS=\"/srv/film /srv/films/\""), "warning updatedb"},
		"pruned by type":   {write("etc/updatedb.conf", "\ufeffPRUNEFS=\"NFS XFS\"\r\n"), ""},
		"own timer":        {write("etc/hdparm.conf", "/dev/sda {\n spindown_time = 120\n}"), "warning hdparm"},
		"other's timer":    {write("etc/hdparm.conf", "apm = 254\n/dev/sdb {\n apm = 1\n}"), ""},
		"smartd scans":     {smartd("DEVICESCAN -a # -n standby"), "warning smartd"},
		"smartd counts":    {smartd("DEVICESCAN -n standby,10,q"), "warning smartd"},
		"smartd sleep":     {smartd("/dev/sda -n sleep"), "warning smartd"},
		"smartd default":   {smartd("DEFAULT -a \\ # more\r\n -n standby,q\r\n/dev/sda\r\n"), ""},
		"smartd new reset": {smartd("DEFAULT -n standby\nDEFAULT -a\n/dev/sda"), "warning smartd"},
		"smartd other":     {smartd("/dev/sdb -a"), ""},
		"smartd ignores":   {smartd("/dev/sda -d ignore\nDEVICESCAN\n/dev/sda"), ""},
		"smartd huge file": {smartd(strings.Repeat("#\n", 1<<20)), "warning smartd"},
		"smartd -c": {func(m machine) {
			m.Write("proc/70/cmdline", "smartd\x00-c\x00/etc/other.conf\x00")
			m.Write("etc/other.conf", "DEVICESCAN")
		}, "warning smartd"},
		"smartd in a container": {func(m machine) {
			m.Write("proc/80/comm", "smartd")
			m.Write("proc/80/root/etc/hostname", "box")
			m.Write("proc/80/root/etc/smartd.conf", "DEVICESCAN")
		}, "warning smartd"},
	} {
		t.Run(name, func(t *testing.T) {
			m := healthy(t)
			c.change(m)
			if findings := examine(m); complaints(t, findings) != c.want {
				t.Errorf("want %q, got %+v", c.want, findings)
			}
		})
	}
}

func TestSmartdSparesOnlyTheDrivesThatItCanAsk(t *testing.T) {
	for _, c := range []struct{ disk, config, want string }{
		{"sas", "DEVICESCAN -n standby,q", "warning smartd"},
		{"sas", "/dev/sas -n standby,q", "warning smartd"},
		{"sas", "/dev/sas -d ignore\nDEVICESCAN -n standby,q", ""},
		{"usb", "DEVICESCAN -n standby,q", "warning smartd"},
		{"sda", "DEVICESCAN -n standby,q", ""},
	} {
		m := healthy(t)
		m.Drive("sas", "SEAGATE")
		m.USBDrive("usb", "1058")
		m.Write("etc/smartd.conf", c.config)
		findings := Examine(m.Root, "/var/lib/ssdcached", func() (Cache, error) { return Cache{"/var/cache/ssd", []string{"/dev/" + c.disk}}, nil })
		if complaints(t, findings) != c.want {
			t.Errorf("%+v: %+v", c, findings)
		}
	}
}

func TestStateDirectoryOnAVolumeIsFoundThroughALinkAndNeverRead(t *testing.T) {
	m := healthy(t)
	m.Write("var/lib/keep", "")
	if err := os.Symlink("../../srv/films/state", m.Path("var/lib/ssdcached")); err != nil {
		t.Fatal(err)
	}
	findings := Examine(m.Root, "/var/lib/ssdcached", func() (Cache, error) {
		t.Error("the state directory was read")
		return Cache{}, nil
	})
	if got := complaints(t, findings); got != "problem state-dir" {
		t.Errorf("got %q", got)
	}
}

func TestUnknownCacheMeansAnyDrive(t *testing.T) {
	m := healthy(t)
	m.Write("etc/smartd.conf", "/dev/sdb -a")
	for err, want := range map[error]string{nil: "warning smartd", errors.New("permission denied"): "warning disks, warning smartd"} {
		if got := complaints(t, Examine(m.Root, "/state", func() (Cache, error) { return Cache{}, err })); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestNoDeviceOrVolumeIsOpened(t *testing.T) {
	m := healthy(t)
	m.Write("srv/films/a", "")
	watcher, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		t.Skip(err)
	}
	defer unix.Close(watcher)
	for _, dir := range []string{"dev", "srv/films"} {
		if _, err := unix.InotifyAddWatch(watcher, m.Path(dir), unix.IN_OPEN); err != nil {
			t.Fatal(err)
		}
	}
	opened := func() bool { n, _ := unix.Read(watcher, make([]byte, 4096)); return n > 0 }
	if examine(m); opened() {
		t.Error("something was opened")
	}
	if m.Read("dev/sda"); !opened() {
		t.Error("the watch sees nothing")
	}
}

func FuzzConfigFiles(f *testing.F) {
	f.Add("DEFAULT -n standby \\\n -a\n/dev/sda -d ignore\nDEVICESCAN -n\nPRUNEFS=\"a b\"\\")
	f.Fuzz(func(t *testing.T, text string) {
		lines := splitConfig(text)
		for _, entry := range smartdEntries(lines) {
			if entry.line < 1 || !entry.wakes && !strings.Contains(text, "-n") {
				t.Errorf("%+v", entry)
			}
		}
		if slices.Contains(updatedbList(lines, "PRUNEFS"), "") {
			t.Error("an empty word")
		}
	})
}
