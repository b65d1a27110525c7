package slots

// BeginDirtyRead is BeginRead, but counts clean blocks as missing, and begins no fill.
func (v *Volume) BeginDirtyRead(p Piece) Read {
	s := v.t.lock(p.Key)
	defer s.Unlock()
	return v.planRead(s, p, true)
}
