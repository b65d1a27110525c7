package persist

import (
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/medium"
)

// FormatHeir makes an empty cache with the outline's volumes in the first size bytes of a device, whatever that holds.
// Its history goes on from last, so that every copy of the outline's cache counts as an earlier one.
func (o Outline) FormatHeir(dev medium.Device, size int64, last identity.Mark, key, deviceKey string) error {
	geometry, err := journal.Plan(size, o.SetSize)
	if err != nil {
		return err
	}
	super := &journal.Superblock{Geometry: geometry, Session: last.Session, Opening: last.Opening}
	super.BeginSession()
	super.Heir = journal.Heir{Opening: super.Opening, Key: key, DeviceKey: deviceKey}
	return o.format(dev, super)
}
