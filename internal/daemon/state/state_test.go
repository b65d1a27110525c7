package state

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

type contents = map[uint64][]byte

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func load(d *Dir) (contents, error) {
	found := contents{}
	var last uint64
	err := d.Checkpoint().Load(func(key uint64, value []byte) error {
		if len(found) > 0 && key <= last {
			return fmt.Errorf("key %d came after %d", key, last)
		}
		found[key], last = bytes.Clone(value), key
		return nil
	})
	return found, err
}

func wantContents(t *testing.T, d *Dir, want contents) {
	t.Helper()
	found, err := load(d)
	must(t, err)
	if !maps.EqualFunc(found, want, bytes.Equal) {
		t.Fatalf("loaded %d entries that are not the %d saved", len(found), len(want))
	}
}

// randomChanges sets or deletes a run of keys and some scattered ones.
func randomChanges(random *rand.Rand, keys int) contents {
	changes := contents{}
	start, deleting := random.IntN(keys), random.IntN(3) == 0
	for i := range random.IntN(keys) {
		key := (start + i) % keys
		if i%16 == 0 {
			key = random.IntN(keys)
		}
		changes[uint64(key)] = nil
		if !deleting {
			changes[uint64(key)] = bytes.Repeat([]byte{byte(random.Uint32())}, random.IntN(90))
		}
	}
	return changes
}

func merge(model, changes contents) {
	maps.Copy(model, changes)
	maps.DeleteFunc(model, func(_ uint64, value []byte) bool { return value == nil })
}

func TestCheckpointMatchesAMap(t *testing.T) {
	for seed, keys := range []int{4, 300, 12_000} {
		t.Logf("seed %d", seed)
		random, path, model := rand.New(rand.NewPCG(uint64(seed), 0)), t.TempDir(), contents{}
		d := Open(path)
		for range 25 {
			reset, changes := random.IntN(12) == 0, randomChanges(random, keys)
			if reset {
				clear(model)
			}
			must(t, d.Checkpoint().Save(reset, changes))
			merge(model, changes)
			wantContents(t, OpenReadOnly(path), model)
		}
	}
}

func TestLostCheckpointTakesOnlyAReset(t *testing.T) {
	for name, lose := range map[string]func(file string, earlier []byte) error{
		"directory removed": func(file string, _ []byte) error { return os.RemoveAll(filepath.Dir(file)) },
		"emptied":           func(file string, _ []byte) error { return os.Truncate(file, 0) },
		"rolled back":       func(file string, earlier []byte) error { return os.WriteFile(file, earlier, 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			d := Open(filepath.Join(t.TempDir(), "state"))
			store := d.Checkpoint()
			must(t, store.Save(false, contents{1: {1}}))
			earlier, err := os.ReadFile(store.table.path)
			must(t, err)
			must(t, store.Save(false, contents{2: {2}}))
			must(t, lose(store.table.path, earlier))
			if store.Save(false, contents{3: {3}}) == nil {
				t.Fatal("changes were saved on top of a lost checkpoint")
			}
			wantError(t, store.Save(false, contents{3: {3}}), ErrNeedsReset)
			must(t, store.Save(true, contents{4: {4}}))
			must(t, store.Save(false, contents{5: {5}}))
			wantContents(t, d, contents{4: {4}, 5: {5}})
		})
	}
}

func TestFailedSaveKeepsTheLastOne(t *testing.T) {
	d := Open(t.TempDir())
	must(t, d.Checkpoint().Save(false, contents{1: {1}}))
	var limit unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	must(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1 << 20, Max: limit.Max}))
	tooMuch := contents{2: make([]byte, 2<<20)}
	updateErr, resetErr := d.Checkpoint().Save(false, tooMuch), d.Checkpoint().Save(true, tooMuch)
	must(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &limit))
	if updateErr == nil || resetErr == nil {
		t.Fatalf("saves without room gave %v and %v", updateErr, resetErr)
	}
	must(t, d.Checkpoint().Save(false, contents{3: {3}}))
	wantContents(t, d, contents{1: {1}, 3: {3}})
}

func TestUnusableDirectoryIsAnError(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	d := Open(file)
	_, getErr := d.Get("a")
	for i, err := range []error{getErr, d.Put("a", []byte{1}), d.LogWake(Wake{}), d.Checkpoint().Save(true, nil)} {
		if err == nil || !strings.Contains(err.Error(), file) {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestReadOnlyChangesNothing(t *testing.T) {
	path := t.TempDir()
	must(t, os.WriteFile(filepath.Join(path, "checkpoint.db"), []byte("junk"), 0o600))
	d := OpenReadOnly(path)
	_, err := load(d)
	wantError(t, err, ErrDamaged)
	wantError(t, d.Put("a", []byte{1}), ErrReadOnly)
	wantError(t, d.Checkpoint().Save(true, nil), ErrReadOnly)
	if wakes, err := d.Wakes(); wakes != nil || err != nil {
		t.Errorf("a missing log gave %v, %v", wakes, err)
	}
	if files, _ := os.ReadDir(path); len(files) != 1 || files[0].Name() != "checkpoint.db" {
		t.Errorf("the directory holds %v", files)
	}
}

func TestStuckLockHolderHangsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := Open(t.TempDir())
		must(t, d.Put("a", []byte{1}))
		holder, err := bolt.Open(d.values.path, 0o600, nil)
		must(t, err)
		defer holder.Close()
		_, err = d.Get("a")
		wantError(t, err, ErrBusy)
		wantError(t, d.Put("a", []byte{2}), ErrBusy)
	})
}

func TestNewerFormatIsLeftAlone(t *testing.T) {
	d := Open(t.TempDir())
	must(t, d.Put("a", []byte{1}))
	db, err := bolt.Open(d.values.path, 0o600, nil)
	must(t, err)
	must(t, db.Update(func(tx *bolt.Tx) error {
		return tx.Bucket([]byte(bucketName)).Put([]byte(summaryKey), summary{}.encode(formatVersion+1))
	}))
	must(t, db.Close())
	wantError(t, d.Put("a", []byte{2}), ErrNewerFormat)
	_, err = d.Get("a")
	wantError(t, err, ErrNewerFormat)
}

func TestValuesFromSeveralWriters(t *testing.T) {
	path := t.TempDir()
	var writers sync.WaitGroup
	for i := range 6 {
		writers.Go(func() {
			d, name, value := Open(path), fmt.Sprint("model/", i), bytes.Repeat([]byte{byte(i)}, 5000*i)
			if err := d.Put(name, value); err != nil {
				t.Error(err)
			}
			if got, err := d.Get(name); err != nil || got == nil || !bytes.Equal(got, value) {
				t.Errorf("%s: got %d bytes, %v", name, len(got), err)
			}
		})
	}
	writers.Wait()
	d := Open(path)
	must(t, d.PutAll(map[string][]byte{"model/0": nil, "pins": make([]byte, MaxValueSize)}))
	if values, err := d.GetAll("model/"); len(values) != 5 || err != nil {
		t.Errorf("got %d values, %v", len(values), err)
	}
	if d.Put("", []byte{1}) == nil || d.Put(summaryKey, []byte{1}) == nil || d.Put("a", make([]byte, MaxValueSize+1)) == nil {
		t.Error("a bad name or an oversized value was taken")
	}
}

func TestPutIntoDamagedFileReportsAndStores(t *testing.T) {
	d := Open(t.TempDir())
	must(t, unix.Mkfifo(d.values.path, 0o600))
	wantError(t, d.Put("a", []byte{1}), ErrDamaged)
	if value, err := d.Get("a"); err != nil || !bytes.Equal(value, []byte{1}) {
		t.Errorf("got %v, %v", value, err)
	}
}

func TestWakeLogKeepsTheNewest(t *testing.T) {
	d := Open(t.TempDir())
	var want []Wake
	for i := range int64(8) {
		wake := Wake{Time: time.Unix(1e9+i/2, 0).UTC(), Volume: fmt.Sprint("v", i%2), Reason: "read-miss", Offset: i}
		must(t, d.logWake(wake, 5))
		wake.Awake = time.Minute
		must(t, d.logWake(wake, 5))
		want = append(want, wake)
	}
	if got, err := d.Wakes(); err != nil || !slices.Equal(got, want[3:]) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestNoMappingOutlivesACall(t *testing.T) {
	d := Open(t.TempDir())
	must(t, d.Checkpoint().Save(false, contents{1: {1}}))
	must(t, d.Checkpoint().Save(false, contents{2: {2}}))
	wantContents(t, d, contents{1: {1}, 2: {2}})
	mappings, err := os.ReadFile("/proc/self/maps")
	must(t, err)
	if bytes.Contains(mappings, []byte(d.checkpoint.table.path)) {
		t.Error("the checkpoint is still mapped")
	}
}

func BenchmarkTwoMillion(b *testing.B) {
	const entries, batch = 2 << 20, 16 << 10
	store, value := Open(b.TempDir()).Checkpoint(), make([]byte, 90)
	save := func(key func(i uint64) uint64) {
		changes := make(contents, batch)
		for i := range uint64(batch) {
			changes[key(i)] = value
		}
		must(b, store.Save(false, changes))
	}
	for start := uint64(0); start < entries; start += batch {
		save(func(i uint64) uint64 { return start + i })
	}
	b.Run("save-dense", func(b *testing.B) {
		for b.Loop() {
			save(func(i uint64) uint64 { return entries/2 + i })
		}
	})
	b.Run("save-scattered", func(b *testing.B) {
		for b.Loop() {
			save(func(uint64) uint64 { return rand.Uint64N(entries) })
		}
	})
	b.Run("load-cold", func(b *testing.B) {
		file, err := os.Open(store.table.path)
		must(b, err)
		defer file.Close()
		for b.Loop() {
			must(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			must(b, store.Load(func(uint64, []byte) error { return nil }))
		}
	})
}
