package daemon

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

func (b *bench) grow(by int64) {
	defer b.lock()()
	b.at("/dev/sda").grow(by)
}

// awaitGrowth lets the daemon notice by itself.
func awaitGrowth() {
	time.Sleep(2 * growthInterval)
	synctest.Wait()
}

// hasSize checks the device, and its last block.
func (b *bench) hasSize(size int64) {
	b.Helper()
	v, got := b.device("v"), make([]byte, block)
	if v == nil || v.Size != size {
		b.Fatalf("the device is %+v; want %d bytes", v, size)
	}
	b.must(v.Requests.Write(pattern(7, perPlace), size-block, true))
	if b.must(v.Requests.Read(got, size-block)); !bytes.Equal(got, pattern(7, perPlace)) {
		b.Fatal("the last block does not keep what was written")
	}
}

func (b *bench) hasProblem(d *Daemon, words string) {
	b.Helper()
	if said := strings.Join(d.named("v").status().Problems, "\n"); !strings.Contains(said, words) || words == "" && said != "" {
		b.Fatalf("status says %q; want %q", said, words)
	}
}

// eachKindOfDisk has a drive with a name, one without, and a file.
func eachKindOfDisk(t *testing.T, test func(*bench)) {
	for name, change := range map[string]func(*medium){
		"named":    func(*medium) {},
		"nameless": func(m *medium) { m.name, m.trust = "", device.NoName },
		"file":     func(m *medium) { m.file = true },
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				b.must(b.detach(DetachRequest{}))
				disk := *b.at("/dev/sda")
				change(&disk)
				b.plug(disk)
				b.must(b.init("/dev/ssd"))
				test(b)
			})
		})
	}
}

func TestADiskGrowsUnderItsMount(t *testing.T) {
	eachKindOfDisk(t, func(b *bench) {
		b.dirty(false)
		b.grow(MiB)
		d := b.start()
		b.hasSize(diskSize + MiB)
		b.grow(MiB)
		awaitGrowth()
		b.hasSize(diskSize + 2*MiB)
		b.reads(1)
		b.hasProblem(d, "")
		b.must(d.end(drainFirst))
	})
}

func TestNoCrashInAGrowthNeedsAPerson(t *testing.T) {
	for _, cut := range []bool{false, true} {
		eachKindOfDisk(t, func(b *bench) {
			b.dirty(false)
			d, w := b.start(), b.world
			awaitGrowth()
			var wrecks []*world
			w.crash = func() {
				if w.fuse, wrecks = 1, append(wrecks, w.afterKill()); cut {
					wrecks[len(wrecks)-1] = w.afterPowerCut(nil)
				}
			}
			w.fuse = 1
			b.grow(MiB)
			awaitGrowth()
			w.crash()
			w.fuse = 0
			if b.must(d.end(handOver)); len(wrecks) < 5 {
				b.Fatalf("the growth took only %d steps", len(wrecks))
			}
			for _, b.world = range wrecks {
				d := b.start()
				b.hasProblem(d, "")
				b.reads(1)
				b.hasSize(diskSize + MiB)
				b.must(d.end(handOver))
			}
		})
	}
}

func TestALargerBackupCopiedOverAServedDiskIsRefused(t *testing.T) {
	onBench(t, func(b *bench) {
		b.dirty(false)
		d := b.start()
		b.at("/dev/sda").Poke([]byte("restored"), 1024) // with no stamp to show it
		b.grow(MiB)
		awaitGrowth()
		time.Sleep(connectInterval)
		if b.hasProblem(d, "behind the cache's back"); b.device("v").Size != diskSize {
			b.Error("the device has grown")
		}
		b.must(d.end(handOver))
	})
}

func TestADeviceThatCannotGrowIsServedAsItIs(t *testing.T) {
	onBench(t, func(b *bench) {
		b.dirty(false)
		d := b.start()
		b.broken["resize"] = true
		b.grow(MiB)
		awaitGrowth()
		b.hasProblem(d, "keeps its old size")
		b.hasSize(diskSize)
		b.must(d.end(handOver))
	})
}

func TestADiskPastTheLimitKeepsItsVolume(t *testing.T) {
	onBench(t, func(b *bench) {
		b.dirty(false)
		b.grow(journal.MaxDisk)
		d := b.start()
		b.hasProblem(d, "over the limit")
		b.hasSize(diskSize)
		b.must(d.end(drainFirst))
		if imageOf(b.at("/dev/sda").Device)[9*perPlace] != 1 {
			b.Error("the disk lacks its data")
		}
	})
}

func TestAGrowthThatFailsIsNotRepeatedUnasked(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.start()
		b.grow(MiB)
		disk := b.at("/dev/sda")
		disk.SetHook(func(fakedev.Request) error { return errBroken })
		time.Sleep(time.Hour)
		b.hasProblem(d, "stays at")
		disk.SetHook(nil)
		disk.Requests()
		if time.Sleep(time.Hour); slices.ContainsFunc(disk.Requests(), func(r fakedev.Request) bool { return r.Op == fakedev.Read }) {
			b.Error("the disk was read")
		}
		_, err := do(Drain, d, b.options(""), DrainRequest{})
		if b.must(err); b.device("v").Size != diskSize+MiB {
			b.Error("a drain does not try again")
		}
		b.must(d.end(handOver))
	})
}

func TestALargerCloneIsTakenAndFoundAgain(t *testing.T) {
	eachKindOfDisk(t, func(b *bench) {
		b.dirty(false)
		b.world = b.afterPowerCut(nil)
		original := b.at("/dev/sda")
		clone := *original
		if clone.Device, clone.path = original.Grown(2*diskSize), "/dev/sdb"; clone.name != "" {
			clone.name = "serial:clone"
		}
		b.plug(clone)
		b.must(b.drain(DiskChoice{Path: "/dev/sdb", Clone: true}))
		if b.world = b.afterPowerCut(nil); !clone.file {
			b.at("/dev/sdb").path = "/dev/sdc"
		}
		d := b.start()
		b.reads(1)
		b.hasSize(2 * diskSize)
		if b.must(d.end(drainFirst)); imageOf(b.at("/dev/sda").Device)[9*perPlace] != 0 {
			b.Error("the original was written to")
		}
	})
}

func TestADiskThatGrewIsFoundInAnotherPlace(t *testing.T) {
	eachKindOfDisk(t, func(b *bench) {
		b.dirty(false)
		b.grow(MiB)
		if b.world = b.afterPowerCut(nil); !b.at("/dev/sda").file {
			b.at("/dev/sda").path = "/dev/sdc"
		}
		d := b.start()
		b.hasSize(diskSize + MiB)
		b.must(d.end(handOver))
	})
}

func TestTheSSDHearsOfAGrowthInItsAbsence(t *testing.T) {
	onBench(t, func(b *bench) {
		putBack := b.staleSSD()
		b.grow(MiB)
		d := b.start()
		b.hasSize(diskSize + MiB)
		b.must(d.end(keepDirty))
		putBack()
		d = b.start()
		b.hasProblem(d, "")
		b.reads(2)
		b.hasSize(diskSize + MiB)
		b.must(d.end(handOver))
	})
}

func TestAnEarlierReleasesRefusalOfAGrownDiskEnds(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.start()
		b.must(d.named("v").note(noteRefusal, storedRefusal{Cause: identity.HasGrown}.text()))
		if refusal := refusalIn(d.named("v").engine.Info().Label); refusal != (storedRefusal{}) {
			b.Errorf("status would tell of %+v", refusal)
		}
		b.must(d.end(handOver))
	})
}
