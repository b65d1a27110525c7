package fakedev

// CopyAsAKillWould copies shared memory that others may be writing, a cache line at a time.
//
//go:norace
func CopyAsAKillWould(live []byte) []byte {
	dead := make([]byte, len(live))
	type line = [64]byte
	for at := 0; at < len(live); at += len(line{}) {
		*(*line)(dead[at:]) = *(*line)(live[at:])
	}
	return dead
}
