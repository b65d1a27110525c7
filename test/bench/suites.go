package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

const (
	diskIOPS = 150
	filesSSD = "SSD_SIZE=3G" // 1/32 of the paper's 100 GB

	// The reference drive of docs/planning.md.
	idleWatts, busyWatts = 5.0, 8.0
)

type figures map[string]float64

type suite struct {
	name   string
	stacks []string
	// run has the binaries in bin, and dir to itself.
	run func(stack, bin, dir string) (figures, error)
}

var (
	blockJobs = []string{"cold-write", "synced-write", "cold-read", "hit-read", "hit-read-qd1", "stream-write"}
	fileJobs  = []string{"webserver", "fileserver", "varmail", "oltp"}

	suites = []suite{
		{"block", []string{"ssd", "ssdcached", "bcache", "bcache-tuned", "dm-cache", "dm-writecache"}, runBlock},
		{"files", []string{"hdd", "ssdcached", "ssdcached-ro", "bcache", "bcache-tuned", "dm-cache", "dm-writecache"}, runFiles},
		{"pressure", []string{"hdd", "ssdcached"}, runPressure},
		{"scale", []string{"ssdcached"}, runScale},
		{"turns", []string{"ssdcached"}, runTurns},
	}
)

func command(environment []string, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), environment...), os.Stderr
	return cmd
}

// parse reads lines that end in a name and a number.
func parse(text []byte, err error) (figures, error) {
	found := figures{}
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); err == nil && len(words) >= 2 {
			found[words[len(words)-2]], err = strconv.ParseFloat(words[len(words)-1], 64)
		}
	}
	return found, err
}

func runBlock(stack, bin, _ string) (figures, error) {
	return parse(command([]string{"SSDCACHED=" + filepath.Join(bin, "ssdcached")}, "test/rig/speed", stack).Output())
}

// inGuest runs a script, which is the first word of call.
func inGuest(dir string, settings []string, call ...string) (figures, error) {
	defaults := []string{fmt.Sprint("HDD_IOPS=", diskIOPS), "CPU=max", "TIMEOUT=900"}
	guest := command(append(defaults, settings...), "test/rig/guest", append([]string{dir}, call...)...)
	if guest.Stdout = os.Stderr; guest.Run() != nil {
		return nil, errors.New("the guest's script failed")
	}
	return parse(os.ReadFile(filepath.Join(dir, "results")))
}

func runPressure(stack, bin, dir string) (figures, error) {
	return inGuest(dir, []string{"SSD_SIZE=64M"}, "test/bench/pressure.sh", stack, bin)
}

func runFiles(stack, bin, dir string) (figures, error) {
	if err := makeDisk(stack, bin, dir); err != nil {
		return nil, err
	}
	// Those that leave least to write back come first.
	found, err := inGuest(dir, []string{filesSSD}, "test/bench/files.sh", stack, bin, "8s 12s", "oltp", "varmail", "webserver", "fileserver")
	for _, job := range fileJobs {
		if err == nil {
			var watts float64
			watts, err = diskWatts(dir, job)
			found[job+"/J"] = found[job] / watts
		}
	}
	return found, err
}

// makeDisk gives every stack the same files, on the disk and not yet in its cache.
func makeDisk(stack, bin, dir string) error {
	tree, offset := filepath.Join(bin, "tree"), 0
	if _, err := os.Stat(tree); err != nil {
		for _, job := range fileJobs {
			if err := command(nil, filepath.Join(bin, "workload"), "populate", job, tree).Run(); err != nil {
				return err
			}
		}
	}
	if strings.HasPrefix(stack, "bcache") {
		offset = 8192 // its header
	}
	image := filepath.Join(dir, "hdd.img")
	if err := sparseFile(image, 4<<30); err != nil {
		return err
	}
	options := fmt.Sprintf("offset=%d,lazy_itable_init=0,lazy_journal_init=0", offset)
	return command(nil, "mkfs.ext4", "-q", "-b", "4096", "-N", "16384", "-E", options, "-d", tree, image, "4000M").Run()
}

func sparseFile(path string, size int64) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, nil, 0o644), os.Truncate(path, size))
}

var reportField = regexp.MustCompile(`(\w+)=(\d+)`)

// diskWatts models the disk's mean power during a job: each read or write in the ATA log keeps it busy
// for 1/diskIOPS of a second, and it idles otherwise. A job is too short for a standby to pay.
func diskWatts(dir, job string) (float64, error) {
	report, err := command(nil, "test/rig/ata-report", dir, job+"-from", job+"-to").Output()
	counts := figures{}
	for _, match := range reportField.FindAllStringSubmatch(string(report), -1) {
		counts[match[1]], _ = strconv.ParseFloat(match[2], 64) // the pattern admits only digits
	}
	busy := min(1, (counts["reads"]+counts["writes"])/diskIOPS/counts["of"])
	return idleWatts + busy*(busyWatts-idleWatts), err
}
