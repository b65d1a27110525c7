package state

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"testing"

	bolt "go.etcd.io/bbolt"
)

const metaSize, branchPage = 64, 0x01

// sample is a checkpoint file with some history, so that its free pages hold stale entries.
type sample struct {
	file  []byte
	model contents
}

func newSample(t testing.TB, keys int) sample {
	d, random, model := Open(t.TempDir()), rand.New(rand.NewPCG(7, 0)), contents{}
	for len(model) < keys*9/10 {
		changes := randomChanges(random, keys)
		must(t, d.Checkpoint().Save(false, changes))
		merge(model, changes)
	}
	file, err := os.ReadFile(d.checkpoint.table.path)
	must(t, err)
	must(t, withBolt(d.checkpoint.table.path, true, func(tx *bolt.Tx) error { file = file[:tx.Size()]; return nil }))
	return sample{file, model}
}

func dirWith(t *testing.T, checkpoint []byte) *Dir {
	d := Open(t.TempDir())
	must(t, os.WriteFile(d.checkpoint.table.path, checkpoint, 0o600))
	return d
}

func (s sample) damage(random *rand.Rand) []byte {
	file := bytes.Clone(s.file)
	pages := len(file) / pageSize
	pick := func() []byte { return file[random.IntN(pages)*pageSize:][:pageSize] }
	page := pick()
	switch random.IntN(7) {
	case 0:
		page[random.IntN(pageSize)] ^= 1 << random.IntN(8)
	case 1: // headers and first elements
		page[random.IntN(80)] ^= 1 << random.IntN(8)
	case 2:
		clear(page[random.IntN(8)*512:][:512])
	case 3: // a misplaced write
		copy(page, pick())
	case 4: // the same, under the right page number
		copy(page[8:], pick()[8:])
	case 5:
		return file[:random.IntN(len(file))]
	case 6: // branches that point anywhere, also at themselves
		for id := range pages {
			if page := file[id*pageSize:]; native.Uint16(page[8:]) == branchPage {
				child := []int{id, random.IntN(pages)}[random.IntN(2)]
				native.PutUint64(page[pageHeaderSize+random.IntN(int(native.Uint16(page[10:])))*elementSize+8:], uint64(child))
			}
		}
	}
	return file
}

func TestDamageIsNoticedOrHarmless(t *testing.T) {
	for _, keys := range []int{5, 400} {
		s, path, noticed := newSample(t, keys), t.TempDir(), 0
		const rounds = 300
		for seed := range uint64(rounds) {
			random, d, model := rand.New(rand.NewPCG(seed, 0)), Open(path), maps.Clone(s.model)
			file := d.checkpoint.table.path
			must(t, os.WriteFile(file, s.damage(random), 0o600))
			var err error
			if seed%2 == 0 { // damage that strikes a running daemon meets a save first
				changes := randomChanges(random, keys/4)
				err = d.Checkpoint().Save(false, changes)
				merge(model, changes)
			}
			var found contents
			if err == nil {
				found, err = load(d)
			}
			if err == nil {
				if !maps.EqualFunc(found, model, bytes.Equal) {
					t.Fatalf("%d keys, seed %d: wrong entries and no error", keys, seed)
				}
				continue
			}
			noticed++
			if !errors.Is(err, ErrDamaged) || len(found) > 0 {
				t.Fatalf("%d keys, seed %d: %d entries came with %v", keys, seed, len(found), err)
			}
			must(t, os.Remove(file+".damaged"))
			wantContents(t, d, contents{})
		}
		if noticed < rounds/10 {
			t.Errorf("%d keys: only %d of %d rounds hit anything", keys, noticed, rounds)
		}
	}
}

// bbolt alone would answer from the commit before.
func TestEitherBadMetaPageIsDamage(t *testing.T) {
	s := newSample(t, 50)
	for page := range 2 {
		file := bytes.Clone(s.file)
		file[page*pageSize+pageHeaderSize+metaSize-1] ^= 1
		_, err := load(dirWith(t, file))
		wantError(t, err, ErrDamaged)
	}
}

// FuzzScan lays the input over a sound file, since random bytes would never pass the meta pages.
func FuzzScan(f *testing.F) {
	s := newSample(f, 150)
	for offset := 0; offset < len(s.file); offset += pageSize {
		f.Add(uint32(offset), s.file[offset:offset+64], offset/pageSize%2 == 0)
	}
	f.Fuzz(func(t *testing.T, offset uint32, patch []byte, saveFirst bool) {
		file := bytes.Clone(s.file)
		copy(file[int(offset)%len(file):], patch)
		s.wantNoticedOrHarmless(t, file, saveFirst)
	})
}

func (s sample) wantNoticedOrHarmless(t *testing.T, file []byte, saveFirst bool) {
	d, model := dirWith(t, file), maps.Clone(s.model)
	var err error
	if changes := randomChanges(rand.New(rand.NewPCG(3, 0)), 150); saveFirst {
		err = d.Checkpoint().Save(false, changes)
		merge(model, changes)
	}
	var found contents
	if err == nil {
		found, err = load(d)
	}
	if err == nil && !maps.EqualFunc(found, model, bytes.Equal) {
		t.Fatal("wrong entries and no error")
	} else if err != nil && !errors.Is(err, ErrDamaged) {
		t.Fatal(err)
	}
}

func TestEveryByteOfEachPageHeader(t *testing.T) {
	for _, keys := range []int{5, 150} {
		s := newSample(t, keys)
		for at := range s.file {
			if at%pageSize < 64 {
				file := bytes.Clone(s.file)
				file[at] ^= []byte{3, 0x80}[at/pageSize%2]
				s.wantNoticedOrHarmless(t, file, keys == 5 || at%2 == 0)
			}
		}
	}
}

// bbolt frees the page that the free list's header names, and keeps the file locked if it panics at the header's flags.
func TestBadFreeListHeaderIsDamage(t *testing.T) {
	s := newSample(t, 150)
	for at := range 10 {
		file := bytes.Clone(s.file)
		for page := range 2 {
			file[int(native.Uint64(file[page*pageSize+pageHeaderSize+32:]))*pageSize+at] ^= 1
		}
		_, err := load(dirWith(t, file))
		wantError(t, err, ErrDamaged)
	}
}

func TestFaultUnderTheMappingIsDamage(t *testing.T) {
	s := newSample(t, 150)
	for _, readOnly := range []bool{true, false} {
		path := dirWith(t, s.file).checkpoint.table.path
		wantError(t, withBolt(path, readOnly, func(tx *bolt.Tx) error {
			must(t, os.Truncate(path, 0))
			tx.Bucket([]byte(bucketName))
			return nil
		}), ErrDamaged)
	}
}
