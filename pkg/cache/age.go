package cache

import "time"

// noteDirtyAge starts or stops the clock of the oldest dirty data, and returns when it started.
func (v *Volume) noteDirtyAge() time.Time {
	v.ageMu.Lock()
	defer v.ageMu.Unlock()
	if dirty := v.usage().DirtySets > 0; dirty == v.dirtySince.IsZero() {
		if v.dirtySince = (time.Time{}); dirty {
			v.dirtySince = time.Now()
		}
		v.stateVersion.written.Add(1)
	}
	return v.dirtySince
}

// advanceDirtyAge notes that the disk has everything that was written before a time.
func (v *Volume) advanceDirtyAge(to time.Time) {
	v.ageMu.Lock()
	defer v.ageMu.Unlock()
	if !v.dirtySince.IsZero() && v.dirtySince.Before(to) {
		v.dirtySince = to
		v.stateVersion.written.Add(1)
	}
}
