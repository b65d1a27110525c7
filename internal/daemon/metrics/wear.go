package metrics

import (
	"math"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
)

// wear gives the worst of the drives under the cache.
func (e emitter) wear(drives []control.SSDStatus) {
	used, spare, warns := math.NaN(), math.NaN(), false
	worse := func(so float64, percent *int, pick func(a, b float64) float64) float64 {
		switch {
		case percent == nil:
			return so
		case math.IsNaN(so):
			return float64(*percent) / 100
		}
		return pick(so, float64(*percent)/100)
	}
	for _, drive := range drives {
		used, spare, warns = worse(used, drive.Used, math.Max), worse(spare, drive.Spare, math.Min), warns || len(drive.Warnings) > 0
	}
	e.gauge("ssd_wear_ratio", "Share of its rated writes that the SSD says it has used; may pass 1. NaN if it does not say.", used)
	e.gauge("ssd_spare_ratio", "Share of its spare blocks that the SSD says it has left. NaN if it does not say.", spare)
	e.gauge("ssd_warning", "1 if the SSD itself warns of its failure.", oneIf(warns))
}
