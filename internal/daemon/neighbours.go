package daemon

// holdNeighbours keeps up the volumes that share a drive with a disk that is being attached. Until that has a
// controller of its own, they would take its reads for another program's.
func (d *Daemon) holdNeighbours(path string) (release func()) {
	var held []*connection
	for _, v := range d.list() {
		if l := v.disk(); l != nil {
			// After an error the wake is only given another reason.
			if shared, _ := d.site.devices.SharedDrive(path, l.file.Place()); shared != "" {
				l.power.Need("verify", 0, 0)
				held = append(held, l)
			}
		}
	}
	return func() {
		for _, l := range held {
			l.power.Release(true)
		}
	}
}
