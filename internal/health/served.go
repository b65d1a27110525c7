package health

import (
	"context"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

const progressEvery = 250 * time.Millisecond

// ScanRequest asks for a scan of a volume's disk.
type ScanRequest struct {
	scan.Request
	// Target is the volume's name, or the absolute path of its disk or its device.
	Target string `json:"target"`
}

// ScanResult has no Outcome if the daemon does not serve the target.
type ScanResult struct {
	Outcome *scan.Outcome `json:"outcome,omitempty"`
}

// Served is one of the daemon's volumes.
type Served struct {
	*Monitor
	Device string // where it is served
	// WithDisk runs use while the disk stays connected, and ends use's context when it must go.
	WithDisk func(ctx context.Context, use func(context.Context, Disk) error) error
}

// ScanServed scans the volume that the request names, if it is among these.
func ScanServed(ctx context.Context, volumes []Served, request ScanRequest, progress func(done, total int64)) (result ScanResult, err error) {
	if i := slices.IndexFunc(volumes, func(s Served) bool { return s.answersTo(request.Target) }); i >= 0 {
		result.Outcome, err = volumes[i].scan(ctx, request.Request, progress)
	}
	return result, err
}

func (s Served) scan(ctx context.Context, request scan.Request, progress func(done, total int64)) (outcome *scan.Outcome, err error) {
	if request.Last && !request.Rewrite {
		return s.Scan(ctx, Disk{}, request, nil)
	}
	var sentAt time.Time
	err = s.WithDisk(ctx, func(ctx context.Context, disk Disk) error {
		outcome, err = s.Scan(ctx, disk, request, func(done, total int64) {
			if time.Since(sentAt) >= progressEvery {
				sentAt = time.Now()
				progress(done, total)
			}
		})
		return err
	})
	return outcome, err
}

// answersTo goes by identity where there is one, as a disk's path can pass to another disk.
func (s Served) answersTo(target string) bool {
	info := s.volume.Info()
	if target == info.Name || device.SameStorage(target, s.Device) {
		return true
	}
	if identity, _ := device.IdentityOf(target); identity != "" && identity == info.Identity {
		return true
	}
	return info.Identity == "" && device.SameStorage(target, info.Path)
}
