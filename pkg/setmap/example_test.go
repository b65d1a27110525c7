package setmap_test

import (
	"fmt"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// A cache of two slots in front of a disk of 100 sets.
func Example() {
	m := setmap.New(2, 256)
	m.AddVolume(0, 100)
	block := setmap.Span{First: 0, End: 1}
	for _, set := range []setmap.Set{7, 8, 7, 9} {
		key := setmap.Key{Volume: 0, Set: set}
		if slot, hit := m.Holds(key, block); hit {
			fmt.Println("hit", set)
			m.Touch(slot)
		} else {
			if m.Free() == 0 {
				victim, _ := m.Victim(func(setmap.Slot) bool { return true })
				owner, _ := m.Owner(victim)
				fmt.Println("evict", owner.Set)
				m.Release(victim)
			}
			slot, _ = m.Claim(key, setmap.Normal)
			m.MarkValid(slot, block) // once the data is in the slot
		}
		m.ApplyTouches()
	}
	// Output:
	// hit 7
	// evict 8
}
