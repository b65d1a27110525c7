package journal

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

// rewriteSuperblock calls cut before each write and flush.
func rewriteSuperblock(t *testing.T, dev *fakedev.Device, cut func()) {
	s, _, err := ReadSuperblock(dev)
	if err != nil {
		t.Fatal(err)
	}
	dev.SetHook(func(r fakedev.Request) error {
		if r.Op != fakedev.Read {
			cut()
		}
		return nil
	})
	if err := writeSuperblock(dev, s); err != nil {
		t.Fatal(err)
	}
	after := dev.AfterPowerCut(nil)
	if _, unsound, _ := ReadSuperblock(after); unsound > 0 || !bytes.Equal(after.Peek(0, blockSize), label(s.ID)) {
		t.Fatalf("%d copies are unsound, and the device begins with %.20q", unsound, after.Peek(0, blockSize))
	}
}

func TestPowerCutsWhileTheFirstSuperblockMakesWayForTheLabel(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	_, w := formatted(t, 16<<20, 1<<20)
	w.Super.FirstName = strings.Repeat("long ", 1000) // so that a copy can be torn
	raw, err := w.Super.encode()
	if err != nil {
		t.Fatal(err)
	}
	for _, sound := range [][]int64{{0, secondSuperblock}, {0}, {secondSuperblock}} {
		dev := fakedev.New(16<<20, 512)
		for _, offset := range sound {
			dev.Poke(raw, offset)
		}
		rewriteSuperblock(t, dev, func() {
			for range 30 {
				rewriteSuperblock(t, dev.AfterPowerCut(rng), func() {})
			}
		})
	}
}
