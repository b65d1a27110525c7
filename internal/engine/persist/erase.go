package persist

import (
	"context"
	"slices"

	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Unerased names the volumes whose old data waits for Erase. It does not wait for a commit.
func (k *Keeper) Unerased() []string { return slices.Clone(*k.unerased.Load()) }

// oweErasing notes, for the next superblock, that a volume has left its slots. It needs the lock.
func (k *Keeper) oweErasing(v *Volume) {
	const remembered = 16 // the names are only for people
	name := v.Entry().Name
	names := slices.DeleteFunc(k.Unerased(), func(other string) bool { return other == name })
	names = append(names[max(0, len(names)+1-remembered):], name)
	k.writer.Super.Unerased = names
	k.unerased.Store(&names)
	k.leavings++
}

// Vacated has Erase clear the old data of a volume that stays, and has no sets.
func (k *Keeper) Vacated(v *Volume) error {
	k.Lock()
	defer k.Unlock()
	k.oweErasing(v)
	return k.commit(snapshot)
}

// Erase clears what volumes have left on the cache device, and then takes their names off the record.
func (k *Keeper) Erase(ctx context.Context, progress func(done, total int64)) error {
	if err := k.erasing.LockUnless(ctx); err != nil {
		return err
	}
	defer k.erasing.Unlock()
	k.Lock()
	defer k.Unlock()
	for super := &k.writer.Super; len(super.Unerased) > 0; {
		before := k.leavings
		k.Unlock()
		err := k.Table.EraseUnused(ctx, k.setsOf, progress)
		k.Lock()
		if err != nil {
			return err
		}
		if k.leavings == before {
			super.Unerased = nil
			if err := k.commit(snapshot); err != nil { // flushes the zeros first
				super.Unerased = k.Unerased()
				return err
			}
			k.unerased.Store(new([]string))
		}
	}
	return nil
}

func (k *Keeper) setsOf(id setmap.VolumeID) *slots.Volume {
	if v := k.volume(id); v != nil {
		return v.Sets
	}
	return nil
}
