package policy

import (
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// episodes is four files of three pieces each, which lie far apart and out of order.
func episodes(piece int64) (list []Range) {
	for n := range int64(12) {
		list = append(list, Range{(1 + n*7%12) * 10 * gib, piece})
	}
	return list
}

// readOn reads a playlist from one position to another at a rate in bytes a second, and returns what was fetched ahead.
func (r *rig) readOn(list []Range, from, to int64, rate float64) (fetched int64) {
	const step = 256 * kib
	for at := from; at < to; at += step {
		r.now = r.now.Add(time.Duration(step/rate*float64(time.Second)) - time.Second) // read takes a second
		r.read(Access{Offset: list[at/list[0].Length].Offset + at%list[0].Length, Length: step})
		fetched += r.fetchAll()
	}
	return fetched
}

func TestAPlayedFileBringsItsPiecesAndTheNextFilesAndNothingElse(t *testing.T) {
	r, list := newRig(1024, Settings{}), episodes(5*mib)
	r.Files.Foresee(r.now, list)
	if r.readOn(list, 0, 2*mib, 1e6); !r.Files.IsJudging(r.now) {
		t.Error("the disk may stop before the reader is known for a player")
	}
	if r.readOn(list, 2*mib, 8*mib, 1e6); r.Files.IsJudging(r.now) {
		t.Error("the disk is kept up for a player that is known")
	}
	for _, piece := range list {
		if r.classAt(piece.Offset+4*mib) == 255 {
			t.Errorf("the piece at %d GiB was not fetched", piece.Offset/gib)
		}
	}
	if held := r.sets.Slots() - r.sets.Free(); held != 60 {
		t.Errorf("%d MiB came in for a playlist of 60", held)
	}
	if class := r.classAt(list[11].Offset); class != setmap.Cold {
		t.Errorf("what was fetched ahead has class %d", class)
	}
}

func TestACopyFetchesNothingByFile(t *testing.T) {
	for _, rate := range []float64{20e6, 150e6} {
		r, list := newRig(8192, Settings{}), episodes(100*mib)
		r.Files.Foresee(r.now, list)
		if fetched := r.readOn(list, 0, 1200*mib, rate); fetched > 0 {
			t.Errorf("at %.0f MB/s, %d MiB were fetched ahead", rate/1e6, fetched/mib)
		}
	}
}

func TestAScannerOfHeadsFetchesNothingByFile(t *testing.T) {
	for _, size := range []int64{2 * mib, 500 * mib} {
		r, list := newRig(1024, Settings{}), episodes(size)
		r.Files.Foresee(r.now, list)
		for file := range int64(len(list)) {
			if r.readOn(list, file*size, file*size+512*kib, 0.5e6); r.Files.playlistToFetch(r.instant(r.now)) != nil || r.Files.playlists[0].run.goal > 0 {
				t.Fatalf("the head of file %d, of %d MiB, counts as played", file, size/mib)
			}
		}
	}
}

func TestAPlaylistIsFetchedNoFurtherThanTheCacheKeeps(t *testing.T) {
	r, list := newRig(1024, Settings{}), episodes(gib)
	r.Files.Foresee(r.now, list)
	if fetched := r.readOn(list, 0, 10*mib, 1e6); fetched < 128*mib || fetched > 270*mib {
		t.Errorf("%d MiB were fetched ahead in a cache of 1 GiB", fetched/mib)
	}
	if r.now = r.now.Add(time.Hour); r.Files.Foresees(r.now, list[0].Offset) {
		t.Error("the playlist outlasts an hour's pause")
	}
}

func TestAPlaylistLeavesOutWhatIsNotOnTheVolume(t *testing.T) {
	r := newRig(1024, Settings{})
	r.Files.Foresee(r.now, []Range{{-1, mib}, {diskSize - 1, 2}, {0, 0}})
	if r.read(Access{Offset: diskSize - 4096, Length: 4096}); r.Files.Foresees(r.now, diskSize-1) {
		t.Error("a range past the end was taken")
	}
}

func TestGatheredReadsAreKeptAndSetOffNoGuess(t *testing.T) {
	r := newRig(1024, Settings{})
	r.Files.BeginGathering()
	if kept := r.read(Access{Offset: 5 * gib, Length: 4096}); kept != (Fetch{5 * gib, mib, setmap.Kept}) || r.WantsFetch(r.now) {
		t.Errorf("a gathered read kept %v, and fetching ahead is %v", kept, r.WantsFetch(r.now))
	}
	for n := int64(0); r.Files.HasRoomForMetadata(r.now); n++ {
		if r.read(Access{Offset: 6*gib + n*9*mib, Length: 4096}); n > 512 {
			t.Fatal("gathering goes on until metadata evicts itself")
		}
	}
	r.Files.EndGathering()
	if r.read(Access{Offset: 50 * gib, Length: 4096}); r.classAt(50*gib) == setmap.Kept {
		t.Error("a later read is taken for metadata")
	}
}

func TestAPlayerIsKnownAlthoughTheKernelHasReadItsFileAhead(t *testing.T) {
	r, list := newRig(1024, Settings{}), episodes(5*mib)
	r.Files.Foresee(r.now, list)
	for range 5 {
		if r.WantsFetch(r.now) == r.Files.IsJudging(r.now) {
			t.Fatalf("after %v, the disk is neither kept up nor used", r.now.Sub(start))
		}
		r.now = r.now.Add(time.Second)
		r.Files.StillReading(r.now, list[0].Offset)
	}
	if fetched := r.fetchAll(); fetched != 60*mib {
		t.Errorf("%d MiB were fetched of 60", fetched/mib)
	}
}
