package persist

// Grow stores a larger size. One snapshot has it, the last block as it then is, and the watched areas
// that go with it, so a power cut leaves all or none. After an error it lasts until the cache is closed.
func (v *Volume) Grow(size int64) error {
	growth, err := v.Sets.BeginGrowth()
	if err != nil {
		return err
	}
	defer growth.End()
	v.k.Lock()
	defer v.k.Unlock()
	if v.k.Table.SSD.JournalFailed() {
		return ErrJournal
	}
	entry := v.Entry()
	entry.Size = size
	growth.To(size)
	v.Disk.Watch.Grow(size, WatchedSpans(entry))
	v.entry.Store(&entry)
	return v.k.writeVolumes(v.k.Volumes())
}
