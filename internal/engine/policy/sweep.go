package policy

import "time"

// A sweep is a load that reads much once: a backup, a scrub, a parity sync, busy seeding. Its runs may be of any length, so it is
// known by its cost: much has been fetched for first reads, little of that has been read again, and the disk has had no rest.
const (
	// sweepPause is about the shortest rest in which a disk can save energy. It ends a sweep.
	sweepPause = time.Minute
	// returnRefund is the sets that each one which is read again pays for. As in Reused, a quarter is enough.
	returnRefund = 4
)

type sweep struct {
	cost int64   // of the sets that missed or were read ahead for a first read, less the refunds
	last instant // when it last grew
}

// sweepTrial is what a load may cost before it is judged: a sixteenth of the cache, or of a smaller budget. The volumes
// share that, as a parity sync reads them all at once. The least is enough to open some documents.
func (v *Volume) sweepTrial() int64 {
	whole := v.capacity
	if v.wear.daily > 0 {
		whole = min(whole, v.wear.daily)
	}
	return max(whole/16/int64(max(v.volumes, 1)), min(v.capacity/4, 64*mib))
}

// chargeSweep adds a set. The cost stops at twice the trial, so a long sweep ends soon after reuse begins.
func (v *Volume) chargeSweep(now instant) {
	s := &v.sweep
	if now-s.last >= sweepPause {
		s.cost = 0
	}
	s.cost, s.last = min(s.cost+v.setSize, 2*v.sweepTrial()), now
}

// weigh counts a request's use of one set for or against a sweep.
func (v *Volume) weigh(now instant, a Access, r *record, seen priorUse) {
	switch {
	case a.Write:
	case seen.fresh && !a.Hit:
		v.chargeSweep(now)
	case seen.returns && r.flags&hasReturned == 0:
		r.flags |= hasReturned
		v.sweep.cost = max(v.sweep.cost-returnRefund*v.setSize, 0)
	}
}

func (v *Volume) isSweeping(now instant) bool {
	return now-v.sweep.last < sweepPause && v.sweep.cost > v.sweepTrial()
}

// shutsOut reports that data which is read for the first time is not to be kept. Free space is no loss to anyone.
func (v *Volume) shutsOut(now instant) bool {
	return v.isSweeping(now) && (v.room() == 0 || v.wear.free == 0)
}
