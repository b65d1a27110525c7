package drive

import (
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// commandTimeout leaves room for a spin-up. The kernel's 30 seconds may not, and it then resets the drive, which
// md takes for a failure.
const commandTimeout = 2 * time.Minute

// allowForSpinUp raises the time that the kernel gives each command, until the drive is unplugged.
func (m *member) allowForSpinUp() {
	const attribute = "device/timeout"
	seconds := int64(commandTimeout.Seconds())
	if now := m.node.Int(attribute); now == 0 || now >= seconds {
		return
	}
	if err := os.WriteFile(filepath.Join(m.node.Dir(), attribute), strconv.AppendInt(nil, seconds, 10), 0o644); err != nil {
		m.log.Warn("the drive's command timeout could not be raised, so a slow spin-up may make the kernel reset it", "error", err)
	}
}
