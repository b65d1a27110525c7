package journal

// Format 1 has no checksums on data, and keeps the two copies of each journal block side by side. It is read as a
// cache of format 2 whose migration has not ended: each half's room holds first one copy and then the other.

func (s *Superblock) fromFormat1() {
	g, half := &s.Geometry, s.Geometry.halfSize()
	g.Journal = [2][2]int64{{journalStart, journalStart + half}, {journalStart + 2*half, journalStart + 3*half}}
	g.SumsStart, s.isFormat1 = 0, true
}

// format1Journal shows a journal of format 1 in that order.
type format1Journal struct {
	Device
	geometry Geometry
}

// ReadAt takes whole blocks of one copy of one half.
func (j format1Journal) ReadAt(p []byte, offset int64) (int, error) {
	half := j.geometry.halfSize()
	run, within := (offset-journalStart)/half, (offset-journalStart)%half
	pairs := Buffer(2*len(p) - blockSize)
	if _, err := j.Device.ReadAt(pairs, journalStart+run/2*2*half+2*within+run%2*blockSize); err != nil {
		return 0, err
	}
	for at := 0; at < len(p); at += blockSize {
		copy(p[at:at+blockSize], pairs[2*at:])
	}
	return len(p), nil
}

// Migrated returns the geometry in which a migration ends. It gives up the first so many slots for the checksums, and
// the last few for the journal's second copy, unless that would take a good part of a tiny cache.
func (g Geometry) Migrated() (to Geometry, skipped int, ok bool) {
	to, half := g, g.halfSize()
	to.SumsStart = journalStart + 4*half
	room := roundUp(max(0, to.SumsStart+g.sumsSize(int64(g.Slots))-g.DataStart), g.SetSize)
	skipped = int(room / g.SetSize)
	to.DataStart, to.Slots = g.DataStart+room, g.Slots-skipped
	if last := int(roundUp(2*half, g.SetSize) / g.SetSize); last <= to.Slots/8 {
		to.Slots -= last
		to.Journal[0][1], to.Journal[1][1] = to.DataEnd(), to.DataEnd()+half
	}
	return to, skipped, to.valid()
}
