package cache

import "github.com/ssdcached/ssdcached/internal/engine/persist"

type (
	// Outline is what a cache knows of its disks, without any of their data. While a cache device with nothing dirty is
	// away, a small cache of StandInSize that FormatStandIn has made from it can serve them. It survives JSON.
	Outline = persist.Outline
	// OutlinedVolume is a volume's part of an Outline.
	OutlinedVolume = persist.OutlinedVolume
)

// Outline describes the disks as they are now, so it stays true only after Close.
func (c *Cache) Outline() Outline { return c.keeper.Outline(persist.Findings{}) }

// ReadOutline is Outline for a cache that is not open.
func ReadOutline(ssd Device, options Options) (Outline, error) {
	c, found, err := load(ssd, options)
	if err != nil {
		return Outline{}, err
	}
	return c.keeper.Outline(found), nil
}
