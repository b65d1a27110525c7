package cache

import (
	"fmt"
	"strings"
)

// Mode says which requests a volume caches.
type Mode int32

const (
	// WriteBack caches reads, and holds writes until the disk is up anyway.
	WriteBack Mode = iota
	// WriteThrough caches reads and writes, and also sends each write to the disk.
	WriteThrough
	// ReadOnly caches reads alone. The volume stays writable.
	ReadOnly
	// PassThrough caches nothing.
	PassThrough
)

// modes says how each mode serves a request. A read takes what is cached in every mode.
var modes = [...]struct {
	name string
	// fills says that what is read from the disk is cached.
	fills bool
	// write reports whether it spared the disk.
	write func(*Volume, payload) (spared bool, err error)
}{
	WriteBack:    {"write-back", true, (*Volume).hold},
	WriteThrough: {"write-through", true, (*Volume).writeThrough},
	ReadOnly:     {"read-only", true, (*Volume).writeAround},
	PassThrough:  {"pass-through", false, (*Volume).writeAround},
}

// modeNow is the mode that a request is served in, which a drain or a failing SSD overrides.
func (v *Volume) modeNow() Mode {
	mode := Mode(v.mode.Load())
	switch {
	case v.c.table.SSD.Degraded():
		return PassThrough
	case mode == WriteBack && !v.back.Holds():
		return WriteThrough
	}
	return mode
}

func (m Mode) valid() bool { return m >= 0 && int(m) < len(modes) }

func (m Mode) String() string {
	if !m.valid() {
		return fmt.Sprintf("mode(%d)", int(m))
	}
	return modes[m].name
}

// ParseMode reads a mode's name.
func ParseMode(name string) (Mode, error) {
	plain := strings.NewReplacer("-", "", "_", "", " ", "")
	var names []string
	for mode, known := range modes {
		if names = append(names, known.name); strings.EqualFold(plain.Replace(name), plain.Replace(known.name)) {
			return Mode(mode), nil
		}
	}
	return 0, fmt.Errorf("%q is not a mode: choose from %s", name, strings.Join(names, ", "))
}
