package daemon

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

const standInAt = "/site/state/" + standInName

// staleSSD leaves the SSD out with version 1, and the disk with version 2. No stamp or watched block shows the write.
func (b *bench) staleSSD() (putBack func()) {
	d := b.start()
	b.write(1)
	b.must(d.end(drainFirst))
	putBack = b.takeOutSSD()
	d = b.start()
	b.reads(1)
	b.write(2)
	b.must(d.end(keepDirty))
	b.world = b.afterPowerCut(nil)
	return putBack
}

var harms = map[string]func(*bench){
	"sound":   func(*bench) {},
	"zeroed":  func(b *bench) { b.at(standInAt).poke(make([]byte, 2*MiB), 0) },
	"deleted": func(b *bench) { b.unplug(b.at(standInAt)) },
	"garbled superblocks": func(b *bench) {
		b.at(standInAt).poke([]byte("garbage"), 100)
		b.at(standInAt).poke([]byte("garbage"), MiB+100)
	},
	"garbled journal": func(b *bench) { b.at(standInAt).poke(make([]byte, MiB), MiB+256*KiB) },
}

func TestTheSSDReturnsColdWhateverBecameOfItsStandIn(t *testing.T) {
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				putBack := b.staleSSD()
				harm(b)
				putBack()
				d := b.start()
				if b.reads(2); len(d.status().Cache.Problems) > 0 || b.at(standInAt) != nil {
					b.Fatalf("the stand-in stays, or %q", d.status().Cache.Problems)
				}
				b.must(d.end(drainFirst))
			})
		})
	}
}

func TestAStandInThatIsMadeAnewServesAndForgetsNothing(t *testing.T) {
	for name, harm := range harms {
		for _, diskThere := range []bool{true, false} {
			t.Run(name, func(t *testing.T) {
				onBench(t, func(b *bench) {
					putBack := b.staleSSD()
					harm(b)
					plugDisk := b.takeOut("/dev/sda")
					if diskThere {
						plugDisk()
					}
					d := b.start()
					if diskThere {
						b.reads(2)
					}
					if b.must(d.end(keepDirty)); !diskThere {
						plugDisk()
					}
					putBack()
					d = b.start()
					b.reads(2)
					b.must(d.end(drainFirst))
				})
			})
		}
	}
}

func TestTheSSDReturnsColdToALostStateDirectory(t *testing.T) {
	onBench(t, func(b *bench) {
		b.staleSSD()()
		b.unplug(b.at(standInAt))
		b.dir = newFakeDir()
		d, err := b.serve(b.options("/dev/ssd"))
		b.must(err)
		b.reads(2)
		b.must(d.end(drainFirst))
	})
}

func TestAnSSDThatWasGivenUpReturnsCold(t *testing.T) {
	onBench(t, func(b *bench) {
		putBack := b.staleSSD()
		_, err := GiveUpCache(b.Context(), b.options(""))
		b.must(err)
		putBack()
		d, err := b.serve(b.options("/dev/ssd"))
		b.must(err)
		b.reads(2)
		b.must(d.end(drainFirst))
	})
}

func TestAStrayFileIsNoStandIn(t *testing.T) {
	onBench(t, func(b *bench) {
		b.dirty(false)
		b.plug(medium{Device: fakedev.New(block, sector), path: standInAt, file: true})
		d := b.start()
		if why := d.named("v").now().why; why != nil {
			b.Fatal(why)
		}
		b.reads(1)
		b.must(d.end(drainFirst))
	})
}

func TestAFullStateDirectoryDoesNotTellOfOneAbsenceTwice(t *testing.T) {
	onBench(t, func(b *bench) {
		b.staleSSD()()
		b.dir.full = true
		b.dirty(false)
		d := b.start()
		if why := d.named("v").now().why; why != nil {
			b.Fatal(why)
		}
		b.reads(1)
		b.must(d.end(drainFirst))
	})
}

func TestANewCacheClearsTheOldStandInAway(t *testing.T) {
	onBench(t, func(b *bench) {
		b.staleSSD()
		b.plug(medium{Device: fakedev.New(2*MiB, sector), path: "/dev/new"})
		b.must(b.init("/dev/new"))
		d := b.start()
		if b.reads(2); b.at(standInAt) != nil {
			b.Error("the stand-in stays")
		}
		b.must(d.end(drainFirst))
	})
}

func TestDirtyDataOfADiskThatWasAttachedAnewIsRefusedToo(t *testing.T) {
	onBench(t, func(b *bench) {
		old := b.dir.clone()
		_, err := do(Detach, nil, b.options(""), DetachRequest{})
		b.must(err)
		_, err = do(Attach, nil, b.options(""), AttachRequest{Path: "/dev/sda", Name: "v"})
		b.must(err)
		b.dirtyStop()
		b.world = b.afterPowerCut(nil)
		b.dir = old
		putBack := b.takeOutSSD()
		d := b.start()
		b.write(2)
		b.must(d.end(drainFirst))
		putBack()
		b.world = b.afterPowerCut(nil)
		b.fails(b.drain(DiskChoice{}), "has been served through another")
	})
}

func (b *bench) says(d *Daemon, words string, want bool) {
	b.Helper()
	if problems := d.status().Cache.Problems; slices.ContainsFunc(problems, func(p string) bool { return strings.Contains(p, words) }) != want {
		b.Errorf("%q is among the problems: %t; they are %q", words, !want, problems)
	}
}

func TestStatusTellsOfAnSSDThatReturnsDirty(t *testing.T) {
	onBench(t, func(b *bench) {
		old := b.dir.clone()
		b.dirtyStop()
		b.world = b.afterPowerCut(nil)
		b.dir = old
		putBack := b.takeOutSSD()
		d := b.start()
		b.says(d, "no data is at risk", true)
		putBack()
		time.Sleep(time.Minute)
		b.says(d, "no data is at risk", false)
		if b.says(d, "is back, and holds", true); len(d.fatal) > 0 {
			b.Error("the daemon gave way to a refusal")
		}
		b.must(d.end(drainFirst))
	})
}

func TestAnSSDThatIsBusyAsItReturnsIsTriedAgain(t *testing.T) {
	onBench(t, func(b *bench) {
		ssd, putBack := b.at("/dev/ssd"), b.takeOutSSD()
		d := b.start()
		for _, busy := range []bool{true, false} {
			unlock := b.lock()
			ssd.claimed = busy
			if unlock(); busy {
				putBack()
			}
			if time.Sleep(time.Minute); len(d.fatal) == 0 != busy {
				b.Errorf("busy: %t, and yet the daemon ends: %t", busy, busy)
			}
		}
		b.must(d.end(drainFirst))
	})
}
