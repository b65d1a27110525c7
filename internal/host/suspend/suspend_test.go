package suspend

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

// The pause and the watch on /sys/power/state touch the whole machine, so only test/guest runs them.

func TestEachWriteToTheFileIsPreparedAndNoOther(t *testing.T) {
	dir := t.TempDir()
	path, gate := filepath.Join(dir, "state"), filepath.Join(dir, "gate")
	if err := errors.Join(os.WriteFile(path, nil, 0o600), unix.Mkfifo(gate, 0o600)); err != nil {
		t.Fatal(err)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	info, _ := file.Stat()
	// The last write comes after the file was closed, when the shell is no longer followed.
	shell := exec.Command("sh", "-c", `read go <gate; trap 'printf b >&3' USR1; echo other >other; printf a >&3; kill -USR1 $$; exec 3>&-; printf c >>state`)
	shell.Dir, shell.ExtraFiles = dir, []*os.File{file}
	// A pipe tells of its end, as waiting for it would take the news from its tracer.
	ended, endedWriter, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer ended.Close()
	shell.Stderr = endedWriter
	if err := shell.Start(); err != nil {
		t.Fatal(err)
	}
	endedWriter.Close()

	seen := make(chan string, 10)
	note := func(step string) {
		text, _ := os.ReadFile(path)
		seen <- fmt.Sprintf("%s %q", step, text)
	}
	err = follow(shell.Process.Pid, info, func() func() { note("before"); return func() { note("after") } })
	if err := os.WriteFile(gate, []byte("go\n"), 0); err != nil {
		t.Fatal(err)
	}
	_, _ = ended.Read(make([]byte, 1))
	_ = shell.Wait()
	if errors.Is(err, unix.EPERM) {
		t.Skip(err)
	}
	var got []string
	for len(seen) > 0 {
		got = append(got, <-seen)
	}
	text, _ := os.ReadFile(path)
	if want := []string{`before ""`, `after "a"`, `before "a"`, `after "ab"`}; err != nil || !slices.Equal(got, want) || string(text) != "abc" {
		t.Errorf("saw %q and left %q (error %v), want %q and abc", got, text, err, want)
	}
}

func TestQuietIsAWhileWithoutRequests(t *testing.T) {
	const busyFor = 3 * time.Second
	for name, busy := range map[string]func(time.Duration) traffic{
		"one slow request":  func(time.Duration) traffic { return traffic{inFlight: true} },
		"many quick ones":   func(at time.Duration) traffic { return traffic{counters: at.String()} },
		"with brief pauses": func(at time.Duration) traffic { return traffic{counters: fmt.Sprint(at / (quietTime / 2))} },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				read := func() (traffic, error) {
					if at := time.Since(start); at < busyFor {
						return busy(at), nil
					}
					return traffic{}, nil
				}
				impatient, cancel := context.WithTimeout(t.Context(), busyFor/2)
				defer cancel()
				if err := awaitQuiet(impatient, read); !errors.Is(err, context.DeadlineExceeded) {
					t.Errorf("while busy: %v", err)
				}
				if err := awaitQuiet(t.Context(), read); err != nil || time.Since(start) != busyFor+quietTime {
					t.Errorf("quiet after %v (error %v), want %v", time.Since(start), err, busyFor+quietTime)
				}
			})
		})
	}
}

func FuzzAProgramsNameCannotForgeItsStatus(f *testing.F) {
	f.Add("sh")
	f.Add("x) Z 1 1 1 1 1 2097152 (")
	f.Fuzz(func(t *testing.T, name string) {
		parseStatus(name)
		if got := parseStatus("7 (" + name + ") S 1 7 7 0 -1 1573120 0 0"); got != (status{flusher: true}) {
			t.Errorf("got %+v", got)
		}
	})
}
