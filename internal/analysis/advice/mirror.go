package advice

import (
	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// Array is the paper's case: each disk is split between a mirror, which takes every write, and RAID5,
// to which the mirror's least recently used data migrates.
type Array struct {
	Disks       int     `json:"disks"`
	ParityGroup int     `json:"parity_group"` // disks in a RAID5 stripe, parity included
	MirrorShare float64 `json:"mirror_share"` // of each disk, at present
}

// dataShare is how much of the disks' space holds data when the mirror takes the given share.
func (a Array) dataShare(mirror float64) float64 {
	return mirror/2 + (1-mirror)*float64(a.ParityGroup-1)/float64(a.ParityGroup)
}

// Mirror says what an array would do with a smaller mirror.
type Mirror struct {
	Array
	AccessMs          float64       `json:"access_ms"`
	ReadModifyWriteMs float64       `json:"read_modify_write_ms"`
	Curve             []MirrorPoint `json:"curve"`
}

// MirrorPoint is an array whose mirror takes one share of each disk.
type MirrorPoint struct {
	Share     float64 `json:"mirror_share"`
	SizeBytes int64   `json:"size_bytes"` // of the data that the mirror holds
	// Fixed is for the data as it is. In Proportional, data also fills the space that the smaller mirror frees.
	Fixed        Rates `json:"fixed"`
	Proportional Rates `json:"proportional"`
}

// mirrorCollector keeps the list that the array's controller would: writes bring data in, and
// reads only refresh it. That is no true stack algorithm, so the shorter lists are estimates, and
// good ones only because this list is no longer than the present mirror.
type mirrorCollector struct {
	array         Array
	setSize       int64
	rawSets       float64 // all disks together, if the trace's addresses just fill the array
	list          *reuse.Stack
	reads, writes reuse.Histogram
}

func newMirrorCollector(array Array, setSize, dataSize int64) *mirrorCollector {
	m := &mirrorCollector{array: array, setSize: setSize}
	m.rawSets = float64(dataSize) / float64(setSize) / array.dataShare(array.MirrorShare)
	m.list = reuse.NewStack(int(min(m.sets(array.MirrorShare), reuse.MaxTraceSets)))
	return m
}

func (m *mirrorCollector) sets(share float64) float64 { return m.rawSets * share / 2 }

func (m *mirrorCollector) observe(r trace.Request) {
	var position int64
	for set := r.Offset / m.setSize; set <= (r.Offset+r.Length-1)/m.setSize; set++ {
		position = max(position, m.list.Use(uint64(set), r.Op == trace.Write))
	}
	if r.Op == trace.Write {
		m.writes.Add(position)
	} else {
		m.reads.Add(position)
	}
}

func (m *mirrorCollector) estimate(model *diskmodel.Model, info trace.Info) *Mirror {
	drive := timing{model, (info.ReadBytes + info.WriteBytes) / info.Requests}
	mirror := &Mirror{Array: m.array, AccessMs: 1000 * drive.access(averageSeek), ReadModifyWriteMs: 1000 * drive.readModifyWrite(averageSeek)}
	var shares []float64
	for _, percent := range []float64{1, 2, 5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90} {
		if percent/100 < m.array.MirrorShare {
			shares = append(shares, percent/100)
		}
	}
	for _, share := range append(shares, m.array.MirrorShare) {
		growth := m.array.dataShare(share) / m.array.dataShare(m.array.MirrorShare)
		mirror.Curve = append(mirror.Curve, MirrorPoint{
			Share: share, SizeBytes: int64(m.sets(share) * float64(m.setSize)),
			Fixed: m.rates(m.sets(share), share, drive), Proportional: m.rates(m.sets(share)/growth, share, drive),
		})
	}
	return mirror
}

func (m *mirrorCollector) rates(length, share float64, drive timing) Rates {
	writes := float64(m.writes.Total) / float64(m.reads.Total+m.writes.Total)
	r := Rates{ReadMissRatio: m.reads.ShareBeyond(length), MigrationRatio: m.writes.ShareBeyond(length)}
	r.MissRatio = (1-writes)*r.ReadMissRatio + writes*r.MigrationRatio
	plain, corrected := arrayCost(writes, r.MigrationRatio, share, drive)
	r.Load, r.CorrectedLoad = usable*float64(m.array.Disks)/plain, usable*float64(m.array.Disks)/corrected
	return r
}

// arrayCost is the disk time that an average request takes, for a share w of writes and a migration rate m.
// A write goes to two disks. A migration reads the mirror, then updates data and parity.
func arrayCost(w, m, share float64, drive timing) (plain, corrected float64) {
	access := drive.access(averageSeek)
	plain = (1+w)*access + m*w*(access+2*drive.readModifyWrite(averageSeek))

	// The heads stay near the mirror: a seek within it is short, and one to RAID5 is half a stroke.
	// As in the paper, reads leave the mirror as often as writes do.
	const toRAID5 = 0.5
	near := drive.access(share * averageSeek)
	read := (1-m)*near + m*drive.access(toRAID5)
	corrected = (1-w)*read + 2*w*near + m*w*(near+2*drive.readModifyWrite(toRAID5))
	return plain, corrected
}
