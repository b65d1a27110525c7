package guest

import (
	"os"
	"os/exec"
	"path/filepath"
)

// BuildAsOf puts the ssdcached of an earlier commit on the scripts' PATH, under another name. It is false if the history lacks the commit.
func (m *Machine) BuildAsOf(commit, name string) bool {
	m.t.Helper()
	if exec.Command("git", "-C", inModule(), "cat-file", "-e", commit+"^{commit}").Run() != nil {
		return false
	}
	const script = `git -C "$1" archive "$2" | tar x && go build -trimpath -buildvcs=false -ldflags=-s -o "$3" ./cmd/ssdcached`
	build := exec.Command("sh", "-c", script, "sh", inModule(), commit, filepath.Join(m.Dir, "bin", name))
	build.Dir, build.Env = m.t.TempDir(), append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		m.t.Fatalf("build %s: %v\n%s", commit, err, out)
	}
	return true
}
