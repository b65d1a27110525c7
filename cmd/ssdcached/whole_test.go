package main

import (
	"encoding/binary"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
)

func (b *bench) awaitClean() {
	b.await("the write-back", func() bool { status := b.status(); return status.DirtyBytes == 0 && status.Volumes[0].Whole == "whole" })
}

func (b *bench) awaitGroup(want ...string) {
	b.await("the group", func() bool { return slices.Equal(b.status().Volumes[0].Group, want) })
}

func TestAHeaderAndItsWipingAreWrittenBackAtOnce(t *testing.T) {
	b := newBench(t)
	b.serve("")
	for _, magic := range []string{"LUKS\xba\xbe", "gone"} {
		header := make([]byte, 4096)
		copy(header, magic)
		b.send(header)
		b.awaitClean()
		b.holds("disk", header, true)
		b.expect(0, "nothing was dirty", "drain")
	}
}

func TestAClientsGoodbyeWritesBack(t *testing.T) {
	b := newBench(t)
	b.serve("")
	data, conn := b.write()
	b.expect(0, "yes, as of", "status")
	b.must(binary.Write(conn, binary.BigEndian, struct {
		Magic, Command uint32
		_              [20]byte
	}{Magic: 0x25609513, Command: 2}))
	b.awaitClean()
	b.holds("disk", data, true)
}

func TestANamedGroupIsShownDrainedAndRemembered(t *testing.T) {
	b := newBench(t)
	b.must(os.WriteFile("disk2", make([]byte, 4<<20), 0o600))
	b.expect(0, "Attached", "attach --backing disk2 --name parity --group SnapRAID")
	b.serve("")
	b.awaitGroup()
	b.expect(0, "", "set volume0 --group snapraid")
	b.awaitGroup("parity")
	data, _ := b.write()
	b.expect(0, "volume0: wrote back", "drain parity")
	b.holds("disk", data, true)
	b.write()
	b.stop(syscall.SIGKILL)
	b.expect(0, "together with parity", "status")
	b.must(os.Remove("ssd"))
	b.expect(0, "It is whole", "detach --cache-lost")
}

func TestAPoolThatIsMadeThroughAVolumeIsFound(t *testing.T) {
	b := newBench(t)
	for _, name := range []string{"a", "b"} {
		b.must(os.WriteFile(name, nil, 0o600))
		b.must(os.Truncate(name, 128<<20))
	}
	if out, err := exec.Command("/sbin/mkfs.btrfs", "-q", "a", "b").CombinedOutput(); err != nil {
		t.Skipf("mkfs.btrfs: %v: %s", err, out)
	}
	b.expect(0, "Attached", "attach --backing b --name second")
	b.serve("")
	b.awaitGroup()
	member, err := os.ReadFile("a")
	b.must(err)
	b.send(member[:1<<20])
	b.awaitGroup("second")
}
