package hdparm

// Attributes returns an ATA drive's two sectors of SMART attributes, unparsed. Asking wakes most drives.
func (d *Drive) Attributes(via Protocol) (values, thresholds []byte, err error) {
	const readData, readThresholds = 0xd0, 0xd1
	read := func(features byte) ([]byte, error) {
		return d.readSector(via, ataCommand{opcode: ataSMART, features: features, lbaMid: 0x4f, lbaHigh: 0xc2})
	}
	if values, err = read(readData); err != nil {
		return nil, nil, named("SMART READ DATA", err)
	}
	thresholds, err = read(readThresholds)
	return values, thresholds, named("SMART READ THRESHOLDS", err)
}

// Statistics returns a page of an ATA drive's device statistics, unparsed. It needs ATA16. Asking wakes most drives.
func (d *Drive) Statistics(page byte) ([]byte, error) {
	const readLogExt, statisticsLog = 0x2f, 0x04
	data, err := d.readSector(ATA16, ataCommand{opcode: readLogExt, extended: true, lbaLow: statisticsLog, lbaMid: page})
	return data, named("READ LOG EXT", err)
}

func (d *Drive) readSector(via Protocol, c ataCommand) ([]byte, error) {
	c.readsSector = true
	r, err := d.ata(via, c)
	if err == nil && len(r.data) < ataSectorSize {
		err = errShortAnswer
	}
	if err != nil {
		return nil, err
	}
	return r.data, nil
}
