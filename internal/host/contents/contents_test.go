package contents

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReadFollowsWhatTheFileHolds(t *testing.T) {
	const path, uuid = "--help", "6f1c2233-4455-4677-8899-aabbccddeeff"
	t.Chdir(t.TempDir())
	t.Setenv("PATH", "/nowhere")
	holds := func(name string, starts ...int64) {
		t.Helper()
		if got, err := Read(t.Context(), path); err != nil || got.Name != name || !slices.Equal(got.Starts, starts) {
			t.Errorf("got %+v, %v; want %q %d", got, err, name, starts)
		}
	}
	image := make([]byte, 8<<20)
	must(t, os.WriteFile(path, nil, 0o600))
	holds("")
	must(t, os.WriteFile(path, image, 0o600))
	holds("")
	_, err := run(t.Context(), nil, "mkswap", "-U", uuid, "./"+path)
	must(t, err)
	holds("UUID=" + uuid)

	copy(image[440:], "abcd")
	copy(image[510:], "\x55\xaa")
	must(t, os.WriteFile(path, image, 0o600))
	holds("PTUUID=64636261")
	for i, start := range []uint32{8192, 2048} {
		entry := image[446+16*i:]
		entry[4] = 0x83
		binary.LittleEndian.PutUint32(entry[8:], start)
		binary.LittleEndian.PutUint32(entry[12:], 2048)
	}
	must(t, os.WriteFile(path, image, 0o600))
	holds("PTUUID=64636261", 1<<20, 4<<20)
}

// fakeBlkid puts a script first in PATH, and returns a file to ask about.
func fakeBlkid(t *testing.T, script string) string {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	must(t, os.WriteFile(dir+"/blkid", []byte("#!/bin/sh\n"+script), 0o700))
	return dir + "/blkid"
}

func TestAFailureIsNotTakenForNothing(t *testing.T) {
	for script, want := range map[string]string{
		"exit 8":     "several formats",
		"kill -9 $$": "status -1",
		"echo 'blkid: error: x: Permission denied' >&2; exit 2":              "Permission denied",
		`printf 'LOWPROBE: \tread failed: Input/output error\n' >&2; exit 2`: "Input/output error",
	} {
		if _, err := Read(t.Context(), fakeBlkid(t, script)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", script, err)
		}
	}
	if _, err := run(t.Context(), nil, "no-such-program"); err == nil {
		t.Error("a missing program ran")
	}
}

func TestReadEndsWithItsContext(t *testing.T) {
	fifo := t.TempDir() + "/fifo"
	must(t, unix.Mkfifo(fifo, 0o600))
	// The subshell outlives the kill and keeps the output open, so that waiting for the program does not end.
	path := fakeBlkid(t, "(read line <"+fifo+") & wait")
	ctx, cancel := context.WithCancel(t.Context())
	release := make(chan *os.File, 1)
	go func() {
		writer, _ := os.OpenFile(fifo, os.O_WRONLY, 0)
		release <- writer
		cancel()
	}()
	if _, err := Read(ctx, path); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	(<-release).Close()
}

func FuzzParsing(f *testing.F) {
	f.Add("ID_FS_UUID_ENC=a b=c\nID_FS_UUID_SUB_ENC=d\nID_PART_TABLE_UUID=e\n")
	f.Add("2048 8\n63 1\n18014398509481983 18014398509481983\n")
	f.Add("1: libblkid: LOWPROBE: \tread failed: Success\nblkid: error\n")
	f.Fuzz(func(t *testing.T, text string) {
		name, tags := nameOf(parseTags(text)), map[string]string{}
		for _, property := range Properties(name) {
			tags[property.Key] = property.Value
		}
		if again := nameOf(tags); again != name {
			t.Errorf("%q came back as %q", name, again)
		}
		partitions, _ := parseTable(text)
		for i, p := range partitions {
			if p.start < 0 || p.length < 0 || i > 0 && p.start <= partitions[i-1].start {
				t.Errorf("partitions: %d", partitions)
			}
		}
		_, _ = parseLog(text)
	})
}
