package udev

// An NBD device is shared with other programs, so the rules know a volume by the device's label, not its number.

// NameLabel arranges for /dev/ssdcached/VOLUME to lead to the NBD device with a label. Call it
// before the device is attached, and AnnounceNBD afterwards.
func (r Rules) NameLabel(volume, label string) error {
	if !r.linksByUdev() {
		return nil
	}
	return r.writeName(volume, label)
}

// AnnounceNBD tells udev of a newly attached device as of one that has just been plugged in. The
// kernel reports only a change, for which LVM activates nothing.
func (r Rules) AnnounceNBD(volume, device string) error {
	if !r.linksByUdev() {
		if err := r.link(volume, device); err != nil {
			return err
		}
	}
	return r.announce(device, "add")
}

// UnnameNBD undoes NameLabel and AnnounceNBD once the device is disconnected.
func (r Rules) UnnameNBD(volume, label, device string) {
	r.unname(volume, label, device)
	_ = r.Reprobe(device) // the kernel's own event comes while the device still looks attached
}

func (r Rules) announce(device, action string) error {
	node, ok := r.root.ByName(device)
	if !ok {
		return nil
	}
	return announce(node, action)
}
