//go:build guest

package service

import (
	"bytes"
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func randomDisk() []byte {
	disk := make([]byte, diskSize)
	_, _ = rand.Read(disk)
	return disk
}

func buildPackages(t *testing.T, dir, version, formats string) {
	command(t, checkout, "BUILD_FLAGS=", "ARCHS=amd64", "FORMATS="+formats, "VERSION="+version, "deploy/package/build", dir)
}

func TestPackagedBinaryDoesTheMainJob(t *testing.T) {
	dir := scratch(t)
	buildPackages(t, dir, "1.0.0", "deb rpm")
	command(t, dir, "dpkg-deb", "--extract", "ssdcached_1.0.0_amd64.deb", "root")
	listings := map[string]string{
		"deb": command(t, dir, "dpkg-deb", "--contents", "ssdcached_1.0.0_amd64.deb"),
		"rpm": command(t, dir, "rpm", "--dbpath", filepath.Join(dir, "rpmdb"), "--query", "--list", "--package", "ssdcached-1.0.0-1.x86_64.rpm"),
	}
	for format, listing := range listings {
		for _, file := range []string{"/usr/bin/ssdcached", "systemd/system/ssdcached.service", "systemd/system/ssdcached-volume@.target",
			"udev/rules.d/59-ssdcached.rules", "udev/rules.d/63-ssdcached.rules", "udev/rules.d/65-ssdcached-lvm.rules",
			"systemd/system/ssdcached-shutdown.service", "system-generators/ssdcached", "90ssdcached/module-setup.sh", "man8/ssdcached.8.gz", "completions/ssdcached"} {
			if !strings.Contains(listing, file+"\n") {
				t.Errorf("the %s lacks %s", format, file)
			}
		}
	}
	mainJob(t, filepath.Join(dir, "root/usr/bin/ssdcached"))
}

func TestGoInstallOfACloneDoesTheMainJob(t *testing.T) {
	dir := scratch(t)
	command(t, checkout, "git", "clone", "--quiet", ".", filepath.Join(dir, "clone"))
	command(t, filepath.Join(dir, "clone"), "GOBIN="+dir, "go", "install", "./cmd/ssdcached")
	must(t, os.RemoveAll(filepath.Join(dir, "clone")))
	mainJob(t, filepath.Join(dir, "ssdcached"))
}

// mainJob finds the disk's bytes in the volume, replaces them, and finds the new ones on the disk.
func mainJob(t *testing.T, binary string) {
	before, after := randomDisk(), randomDisk()
	d := serve(t, binary, before)
	holds := func(name string, want []byte) {
		t.Helper()
		if got, err := os.ReadFile(filepath.Join(d.dir, name)); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%s holds the wrong bytes (%v)", name, err)
		}
	}
	command(t, d.dir, "nbdcopy", d.uri, "first")
	holds("first", before)
	must(t, os.WriteFile(filepath.Join(d.dir, "source"), after, 0o600))
	command(t, d.dir, "nbdcopy", "--flush", "source", d.uri)
	command(t, d.dir, "nbdcopy", d.uri, "second")
	holds("second", after)
	must(t, d.stop())
	holds("disk.img", after)
}
