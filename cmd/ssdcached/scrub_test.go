package main

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// scrubber is `ssdcached scrub` as a process of its own, whose command has begun.
type scrubber struct {
	*exec.Cmd
	input  io.Closer // closing it ends the command
	output io.Reader
}

func (b *bench) scrub(volumes string) scrubber {
	b.must(os.WriteFile("wait", []byte("echo begun; exec cat\n"), 0o600))
	self, err := os.Executable()
	b.must(err)
	process := exec.Command(self)
	process.Env = append(os.Environ(), "SSDCACHED_TEST_ARGS=scrub --state-dir "+b.state+" "+volumes+" -- sh wait")
	input, err := process.StdinPipe()
	b.must(err)
	output, err := process.StdoutPipe()
	b.must(err)
	b.must(process.Start())
	b.Cleanup(func() { _ = process.Process.Kill() })
	_, err = bufio.NewReader(output).ReadString('\n')
	b.must(err)
	return scrubber{process, input, output}
}

func (b *bench) scrubbing() (names string) {
	for _, v := range b.status().Volumes {
		if v.Scrubbing {
			names += " " + v.Name
		}
	}
	return strings.TrimSpace(names)
}

func (b *bench) expectScrubbing(want string) {
	if b.Helper(); b.scrubbing() != want {
		b.Fatalf("the volumes in a scrub are %q, want %q", b.scrubbing(), want)
	}
}

func TestScrubPassesTheExitStatusOn(t *testing.T) {
	b := newBench(t)
	expect := func(status int, words string, args ...string) {
		t.Helper()
		var out bytes.Buffer
		if got := run(context.Background(), append([]string{"scrub", "--state-dir", b.state}, args...), &out, &out); got != status || !strings.Contains(out.String(), words) {
			t.Errorf("%q: want status %d and %q, got %d:\n%s", args, status, words, got, &out)
		}
		b.expectScrubbing("")
	}
	expect(1, "true was not run: the daemon is not running", "--", "true")
	b.serve("")
	expect(0, "ended at once", "volume0", "--", "true")
	expect(3, "--rot", "--", "sh", "-c", "echo $0; exit 3", "--rot")
	expect(128+9, "", "--", "sh", "-c", "kill -9 $$")
	expect(127, "not found", "--", "no-such-scrubber")
	expect(126, "permission denied", "--", "./disk")
	expect(1, "no volume of this cache", "other", "--", "true")
	expect(2, "after --", "volume0", "true")
	expect(2, "after --", "volume0", "--")
}

func TestAScrubLastsAsLongAsItsProcess(t *testing.T) {
	b := newBench(t)
	b.serve("")
	data, _ := b.write()
	first, second := b.scrub("volume0"), b.scrub("")
	b.holds("disk", data, true)
	b.expect(0, "Scrub", "status")

	b.must(first.Process.Signal(syscall.SIGHUP))
	if _ = first.Wait(); first.ProcessState.ExitCode() != 128+1 {
		t.Errorf("a hang-up ended it with %v", first.ProcessState)
	}
	b.expectScrubbing("volume0")

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2, syscall.SIGTERM} {
		b.stop(signal)
		b.serve("")
		b.expectScrubbing("volume0")
	}

	b.must(second.Process.Kill())
	b.await("the scrub's end", func() bool { return b.scrubbing() == "" })
	_, err := io.ReadAll(second.output) // ends with the command
	b.must(err)

	third := b.scrub("")
	b.stop(syscall.SIGKILL)
	b.must(third.Process.Kill())
	_ = third.Wait()
	b.serve("")
	b.expectScrubbing("")
	b.stop(syscall.SIGTERM)
}

func TestAScrubTakesInTheGroupAndNoMore(t *testing.T) {
	b := newBench(t)
	b.serve("")
	for _, name := range []string{"parity", "apart"} {
		b.must(os.WriteFile(name, make([]byte, 4<<20), 0o600))
		b.expect(0, "", "attach --backing "+name+" --name "+name)
	}
	b.expect(0, "", "set volume0 --group pool")
	b.expect(0, "", "set parity --group pool")
	b.await("the group", func() bool { return len(b.status().Volumes[0].Group) > 0 })
	s := b.scrub("volume0")
	b.expectScrubbing("volume0 parity")
	b.must(s.input.Close())
	b.must(s.Wait())
	b.expectScrubbing("")
	b.stop(syscall.SIGTERM)
}
