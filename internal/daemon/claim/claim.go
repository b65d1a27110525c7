// Package claim lets a command ask something of the daemon for exactly as long as it lives.
//
// A claim is a locked file in the run-time directory. The kernel drops the lock however the process ends.
// Unlike a connection it outlasts the daemon, so the next one finds it before it serves a request.
package claim

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/rundir"
)

// Claim is a claim's file, in the process that made it or in one that found it.
type Claim struct {
	// Words are what its maker asks for.
	Words []string

	file *os.File
	path string
}

// Make returns a claim that stands until Close. The kind begins its file's name, and no word may have a space.
func Make(kind string, words []string) (*Claim, error) {
	dir, err := rundir.Make()
	if err != nil {
		return nil, err
	}
	// It gets its name last, so that nobody finds it unlocked and removes it.
	file, err := os.CreateTemp(dir, "new-claim-")
	if err != nil {
		return nil, err
	}
	_, err = file.WriteString(strings.Join(words, "\n"))
	// Root may claim of another user's daemon. A reader can only take read locks, which prolong nothing.
	if err = errors.Join(err, file.Chmod(0o644), lock(file, unix.F_OFD_SETLK, unix.F_WRLCK)); err == nil {
		path := fmt.Sprintf("%s/%s-%s", dir, kind, rand.Text())
		if err = os.Rename(file.Name(), path); err == nil {
			return &Claim{words, file, path}, nil
		}
	}
	return nil, errors.Join(err, os.Remove(file.Name()), file.Close())
}

// Find returns the claims of a kind that stand and are not known, and clears away those that have ended.
// It goes on after an error.
func Find(kind string, known func(id string) bool) (claims []*Claim, failures error) {
	paths, failures := rundir.WithPrefix(kind + "-")
	for _, path := range slices.DeleteFunc(paths, known) {
		switch c, err := open(path); {
		case c != nil:
			claims = append(claims, c)
		case !errors.Is(err, fs.ErrNotExist):
			failures = errors.Join(failures, err)
		}
	}
	return claims, failures
}

// open returns nil for a claim that has ended.
func open(path string) (*Claim, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	c := &Claim{file: file, path: path}
	text, err := io.ReadAll(file)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if c.Words = strings.Fields(string(text)); lock(file, unix.F_OFD_SETLK, unix.F_RDLCK) == nil {
		c.Close()
		return nil, nil
	}
	return c, nil
}

// ID is the same for the maker and for whoever finds the claim.
func (c *Claim) ID() string { return c.path }

// AwaitEnd returns once a claim that was found has ended. It can't be interrupted.
func (c *Claim) AwaitEnd() error { return lock(c.file, unix.F_OFD_SETLKW, unix.F_RDLCK) }

// Close removes the claim. It is for the maker, and for others once the claim has ended.
func (c *Claim) Close() {
	_ = os.Remove(c.path) // the other side may have
	_ = c.file.Close()
}

func lock(file *os.File, command int, kind int16) (err error) {
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.FcntlFlock(file.Fd(), command, &unix.Flock_t{Type: kind})
	}
	return err
}
