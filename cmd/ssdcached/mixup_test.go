package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

func (b *bench) copy(from, to string) {
	data, err := os.ReadFile(from)
	b.must(errors.Join(err, os.MkdirAll(filepath.Dir(to), 0o700), os.WriteFile(to, data, 0o600)))
}

func (b *bench) poke(path string, data []byte, offset int64) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	b.must(err)
	_, err = file.WriteAt(data, offset)
	b.must(errors.Join(err, file.Close()))
}

func (b *bench) configure(format string, args ...any) {
	b.must(os.WriteFile("c.toml", fmt.Appendf(nil, format, args...), 0o600))
}

func (b *bench) absolute(path string) string {
	full, err := filepath.Abs(path)
	b.must(err)
	return full
}

func TestAnotherCacheAtTheConfiguredPathIsNotUsed(t *testing.T) {
	b := newBench(t)
	b.must(os.Rename("ssd", "last-year"))
	b.expect(0, "Made a cache", "init --backing disk --cache ssd --cache-size 16MiB")
	b.configure("cache = %q", b.absolute("ssd"))
	b.serve("--config c.toml")
	b.write()
	b.stop(syscall.SIGUSR2)
	b.must(errors.Join(os.Rename("ssd", "away"), os.Rename("last-year", "ssd")))
	b.expect(1, "lacks what was written since", "serve --nbd nbd --listen off --config c.toml")
	b.expect(1, "through another cache", "drain --config c.toml")
}

func TestABackupRestoredOverTheDiskIsLeftAlone(t *testing.T) {
	b, data := newDirtyBench(t)
	b.copy("disk", "backup")
	b.must(os.Rename("backup", "disk"))
	b.expect(1, "--clone", "drain")
	b.copy("ssd", "copy") // the refusal outlasts the evidence
	b.must(os.Rename("copy", "ssd"))
	b.expect(1, "--clone", "drain")
	b.expect(0, "LOST: 1.0 MiB", "detach --abandon")
	b.holds("disk", data, false)
}

func TestADiskThatIsTakenAwayWhileServedIsNotSaidToHaveEverything(t *testing.T) {
	for name, takeAway := range map[string]func(*bench){
		"replaced":    func(b *bench) { b.copy("disk", "copy"); b.must(os.Rename("copy", "disk")) },
		"deleted":     func(b *bench) { b.must(os.Remove("disk")) },
		"cut short":   func(b *bench) { b.must(os.Truncate("disk", 4<<20)) },
		"copied over": func(b *bench) { b.copy("disk", "disk"); b.must(os.Chtimes("disk", time.Time{}, time.Unix(1, 0))) },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			b.serve("")
			b.write()
			if takeAway(b); len(b.status().Volumes[0].Problems) == 0 {
				t.Error("status shows no problem")
			}
			b.expect(1, "The cache keeps 1.0 MiB", "drain")
			if b.must(b.daemon.Process.Signal(syscall.SIGTERM)); b.daemon.Wait() == nil {
				t.Error("the daemon ended well")
			}
		})
	}
}

func TestACacheThatIsDeletedWhileServedIsDrained(t *testing.T) {
	b := newBench(t)
	b.serve("")
	data, _ := b.write()
	b.must(os.Remove("ssd"))
	b.stop(syscall.SIGUSR2)
	b.holds("disk", data, true)
}

func TestACacheThatIsCopiedOverWhileServedReachesNoDisk(t *testing.T) {
	b := newBench(t)
	b.copy("ssd", "backup")
	b.serve("")
	before := bytes.Repeat([]byte{7}, 1<<20)
	b.send(before)
	b.expect(0, "wrote back", "drain")
	b.write()
	b.copy("backup", "ssd")
	b.expect(1, "cannot be read", "drain")
	b.holds("disk", before, true)
}

func TestNoFlagForgetsACacheWithDirtyData(t *testing.T) {
	b, _ := newDirtyBench(t)
	b.must(os.WriteFile("new", make([]byte, 16<<20), 0o600))
	b.expect(1, "is present", "detach --cache-lost --cache new")
	b.must(os.Rename("ssd", "away"))
	b.expect(1, "no flag forgets", "init --force --backing disk --cache new")
	b.must(os.WriteFile(filepath.Join(b.state, "cache.json"), []byte("{"), 0o600))
	b.expect(1, "can't tell", "init --force --backing disk --cache new")
}

func TestInitWipesNoFileAndDropsNoVolumeUnasked(t *testing.T) {
	b := newBench(t)
	b.must(os.WriteFile("archive", append(make([]byte, 12<<20), "the only copy"...), 0o600))
	b.expect(1, "--force", "init --backing disk --cache archive")
	b.copy("disk", "disk2")
	b.expect(0, "Attached", "attach --backing disk2 --name second")
	b.expect(1, "drop these volumes: second", "init --backing disk --cache ssd")
	b.expect(0, "no longer cached: second", "init --backing disk --cache ssd --force")
}

func TestAChangeThatOnlyTheFilesTimeShowsIsNoticedAfterAKill(t *testing.T) {
	b := newBench(t)
	b.serve("")
	b.write()
	b.expect(0, "wrote back", "drain")
	b.write()
	b.stop(syscall.SIGKILL)
	b.poke("disk", []byte("repaired"), 4<<20)
	b.must(os.Chtimes("disk", time.Time{}, time.Unix(1, 0)))
	b.expect(1, "--if-changed keep-disk", "drain")
}

func TestACopyOfTheCacheIsNotDrainedIntoTheDisksNamesake(t *testing.T) {
	b, data := newDirtyBench(t)
	b.copy("disk", "backup/disk")
	b.copy("ssd", "backup/ssd")
	b.expect(1, "could each be", "drain --cache backup/ssd")
	b.expect(0, "wrote back", "drain --cache backup/ssd --backing disk --clone")
	b.holds("backup/disk", data, false)
	b.holds("disk", data, true)
}

func TestFilesRestoredTogetherNeedNoPersonAndACacheAloneDoes(t *testing.T) {
	for _, together := range []bool{true, false} {
		b, data := newDirtyBench(t)
		b.copy("disk", "backup/disk")
		b.copy("ssd", "backup/ssd")
		b.serve("--keep-dirty")
		b.write()
		b.stop(syscall.SIGTERM)
		if b.must(os.Rename("backup/ssd", "ssd")); together {
			b.must(os.Rename("backup/disk", "disk"))
			b.expect(0, "wrote back", "drain")
		} else {
			b.expect(1, "a later copy", "drain")
		}
		b.holds("disk", data, together)
	}
}

func TestACacheCutShortGivesUpOnlyWhatIsMissing(t *testing.T) {
	b, data := newDirtyBench(t)
	b.must(os.Truncate("ssd", 15<<20))
	b.expect(0, "wrote back 1.0 MiB", "drain --salvage")
	b.holds("disk", data, true)
	b.expect(0, "Detached", "detach")
}

func TestTheDefaultExportNeverBecomesAnotherDisk(t *testing.T) {
	b := newBench(t)
	b.copy("disk", "disk2")
	b.expect(0, "Detached", "detach")
	b.expect(0, "Attached", "attach --backing disk2 --name second")
	b.serve("")
	if b.getsTheDefaultExport() {
		t.Error("a client of the first volume was given the second")
	}
}

func (b *bench) getsTheDefaultExport() bool {
	conn, err := net.Dial("unix", "nbd")
	b.must(err)
	defer conn.Close()
	_, err = conn.Write([]byte("\x00\x00\x00\x03IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x00"))
	b.must(err)
	const greeting = 18
	got, _ := io.ReadAll(io.LimitReader(conn, greeting+1))
	return len(got) > greeting
}

func TestAVolumeIsNotServedFromAnotherDiskThanTheConfigurationNames(t *testing.T) {
	b := newBench(t)
	b.copy("disk", "other")
	b.configure("[[volume]]\nname = \"volume0\"\nbacking = %q", b.absolute("other"))
	b.expect(1, "Correct the file", "serve --nbd nbd --listen off --config c.toml")
}

func TestACopyOfTheCacheLeavesTheRecordToItsOriginal(t *testing.T) {
	b, data := newDirtyBench(t)
	b.copy("disk", "b/disk")
	b.copy("ssd", "b/ssd")
	b.expect(1, "could each be", "drain --cache b/ssd")
	b.expect(0, "wrote back", "drain --cache b/ssd --backing b/disk --clone")
	b.expect(1, "is present", "detach --cache-lost")
	b.expect(0, "wrote back", "drain")
	b.holds("disk", data, true)
}

func TestAnOldBackupDoesNotPassForFilesThatMoved(t *testing.T) {
	b, _ := newDirtyBench(t)
	b.copy("disk", "b/disk")
	b.copy("ssd", "b/ssd")
	b.must(errors.Join(os.Mkdir("new", 0o700), os.Rename("disk", "new/disk"), os.Rename("ssd", "new/ssd")))
	b.expect(0, "wrote back", "drain --cache new/ssd")
	b.expect(1, "Nothing was written", "drain --cache b/ssd")
}

func TestASnapshotCopiedOverTheCacheWhileServedReachesNoDisk(t *testing.T) {
	b := newBench(t)
	b.serve("")
	b.copy("ssd", "snapshot")
	before := bytes.Repeat([]byte{7}, 1<<20)
	b.send(before)
	b.expect(0, "wrote back", "drain")
	b.write()
	b.copy("snapshot", "ssd")
	b.expect(1, "cannot be read", "drain")
	b.holds("disk", before, true)
}

func TestAWrongAnswerCostsNothing(t *testing.T) {
	b, data := newDirtyBench(t)
	b.copy("disk", "disk2")
	b.expect(0, "Attached", "attach --backing disk2 --name second")
	b.expect(1, "another volume", "drain volume0 --backing disk2 --clone")
	b.must(os.WriteFile("wrong", bytes.Repeat([]byte{1}, 8<<20), 0o600))
	b.expect(1, "keep-disk --backing "+b.absolute("wrong")+" --clone", "drain volume0 --backing wrong --clone")
	b.must(errors.Join(os.Rename("disk", "x"), os.Rename("disk2", "disk"), os.Rename("x", "disk2")))
	b.expect(0, "wrote back", "drain")
	b.holds("disk2", data, true)
}

func TestAbandoningLeavesALargerBackupAlone(t *testing.T) {
	b, data := newDirtyBench(t)
	b.must(os.Truncate("disk", 9<<20))
	b.poke("disk", []byte("restored"), 1024)
	b.expect(1, "behind the cache's back", "drain")
	b.expect(0, "LOST", "detach --abandon")
	b.holds("disk", data, false)
}

func TestASalvageIsRememberedUntilTheVolumeIsServedAgain(t *testing.T) {
	b, _ := newDirtyBench(t)
	b.must(os.Truncate("ssd", 2<<20+4096))
	b.expect(1, "--salvage", "drain")
	b.must(os.Rename("disk", "away"))
	b.expect(1, "absent", "drain --salvage")
	b.must(os.Rename("away", "disk"))
	b.expect(0, "may lack writes", "drain")
}

func TestANewClientIsNotGivenWhatWasCachedBeforeARepair(t *testing.T) {
	b := newBench(t)
	b.serve("")
	_, client := b.write()
	client.Close()
	b.poke("disk", []byte("repaired"), 1024)
	b.must(os.Chtimes("disk", time.Time{}, time.Unix(1, 0)))
	if b.getsTheDefaultExport() {
		t.Error("it is let in")
	}
}
