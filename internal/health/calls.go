package health

import (
	"context"
	"time"

	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/scan"
)

const progressEvery = 250 * time.Millisecond

// The daemon's calls.
const (
	ScanCall       = control.Method[ScanRequest, Progress, ScanResult]("scan")
	LoadModelsCall = control.Method[control.None, control.None, control.None]("load-models")
)

// ScanRequest asks for a scan of a volume's disk.
type ScanRequest struct {
	scan.Request
	// Target is the volume's name, or the absolute path of its disk or its device.
	Target string `json:"target"`
}

// Progress is how far a scan has come, in bytes.
type Progress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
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

// Handle makes a server answer this package's calls.
func Handle(server *control.Server, volumes func() []Served) {
	LoadModelsCall.Handle(server, func(context.Context, control.None, func(control.None)) (control.None, error) {
		for _, volume := range volumes() {
			volume.LoadModel()
		}
		return control.None{}, nil
	})
	ScanCall.Handle(server, func(ctx context.Context, request ScanRequest, send func(Progress)) (result ScanResult, err error) {
		for _, volume := range volumes() {
			if volume.answersTo(request.Target) {
				result.Outcome, err = volume.scan(ctx, request.Request, send)
				break
			}
		}
		return result, err
	})
}

func (s Served) scan(ctx context.Context, request scan.Request, send func(Progress)) (outcome *scan.Outcome, err error) {
	if request.Last && !request.Rewrite {
		return s.Scan(ctx, Disk{}, request, nil)
	}
	var sentAt time.Time
	err = s.WithDisk(ctx, func(ctx context.Context, disk Disk) error {
		outcome, err = s.Scan(ctx, disk, request, func(done, total int64) {
			if time.Since(sentAt) >= progressEvery {
				sentAt = time.Now()
				send(Progress{done, total})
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
