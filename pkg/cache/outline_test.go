package cache_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

func outlineText(setSize, volumes int, watched string) []byte {
	var entries []string
	for id := range volumes {
		entries = append(entries, fmt.Sprintf(`{"id":%d,"name":"v%[1]d","size":4194304,"sector_size":512,"landmarks":[4096],"watched":{%s}}`, id+1, watched))
	}
	return fmt.Appendf(nil, `{"id":"c","set_size":%d,"volumes":[%s]}`, setSize, strings.Join(entries, ","))
}

// An outline is refused, or else gives a stand-in that opens and can judge a disk.
func FuzzOutline(f *testing.F) {
	var sums []string
	for i := range 1000 {
		sums = append(sums, fmt.Sprintf(`"%d":1`, i*4096))
	}
	f.Add(outlineText(4096, 1, `"sums":{"0":1},"learned":[2101248,-1],"pending":"AQECAw=="`))
	f.Add(outlineText(4096, 1, `"sums":{`+strings.Join(sums, ",")+`}`))
	f.Add(outlineText(4096, journal.MaxVolumes+1, ""))
	f.Add(outlineText(1<<62, 1, ""))
	f.Fuzz(func(t *testing.T, text []byte) {
		var outline cache.Outline
		if json.Unmarshal(text, &outline) != nil || slices.ContainsFunc(outline.Volumes, func(v cache.OutlinedVolume) bool { return v.Size > 16<<20 }) {
			return
		}
		size, err := outline.StandInSize()
		if err != nil {
			return
		}
		dev := fakedev.New(size, 512)
		if outline.FormatStandIn(dev) != nil {
			return
		}
		c, err := cache.Open(dev, cache.Options{})
		if err != nil {
			t.Fatal(err)
		}
		for i, v := range c.Volumes() {
			_, _, _ = v.Compare(fakedev.New(outline.Volumes[i].Size, 512))
		}
		if err := c.Close(); err != nil || len(c.Volumes()) != len(outline.Volumes) {
			t.Fatalf("%d of %d volumes, and %v", len(c.Volumes()), len(outline.Volumes), err)
		}
	})
}

func TestAStandInHasRoomForTheMostVolumes(t *testing.T) {
	for _, setSize := range []int{journal.MinSetSize, 1 << 20, journal.MaxSetSize} {
		var outline cache.Outline
		if err := json.Unmarshal(outlineText(setSize, journal.MaxVolumes, `"stamp":"`+strings.Repeat("s", 3000)+`"`), &outline); err != nil {
			t.Fatal(err)
		}
		size, err := outline.StandInSize()
		if err != nil {
			t.Fatal(err)
		}
		dev := fakedev.New(size, 512)
		if err := outline.FormatStandIn(dev); err != nil {
			t.Fatal(err)
		}
		if again, err := cache.ReadOutline(dev, cache.Options{}); err != nil || len(again.Volumes) != journal.MaxVolumes {
			t.Errorf("with sets of %d bytes: %d volumes, and %v", setSize, len(again.Volumes), err)
		}
	}
}
