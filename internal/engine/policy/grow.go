package policy

// Grow follows a disk to its new size.
func (v *Volume) Grow(size int64) { v.size = size }
