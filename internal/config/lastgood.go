package config

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/ssdcached/ssdcached/internal/rundir"
)

// The daemon keeps a copy of the file that it runs on, for a successor that finds the file broken. The
// copy in the state directory outlasts a boot. That in the run-time directory is found even if only
// the broken file names the state directory.

func copyName(path string) string {
	full, _ := filepath.Abs(path) // the relative path names it as well
	sum := sha256.Sum256([]byte(full))
	return fmt.Sprintf("last-good-%x.toml", sum[:6])
}

func (c *Config) copies() ([]string, error) {
	if c.Path == "" {
		return nil, nil
	}
	run, err := rundir.Make()
	if err != nil {
		return nil, err
	}
	return []string{filepath.Join(run, copyName(c.Path)), filepath.Join(c.StateDir, copyName(c.Path))}, nil
}

// Keep stores the file as it was read, for LastGood.
func (c *Config) Keep() error {
	copies, err := c.copies()
	for _, path := range copies {
		if old, unread := os.ReadFile(path); unread != nil || !bytes.Equal(old, c.text) {
			err = errors.Join(err, renameio.WriteFile(path, c.text, 0o600, renameio.WithTempDir(filepath.Dir(path))))
		}
	}
	return err
}

// Forget undoes Keep, as far as it can.
func (c *Config) Forget() {
	copies, _ := c.copies()
	for _, path := range copies {
		_ = os.Remove(path)
	}
}

// LastGood returns what Keep stored of the file at path, or nil.
func LastGood(path, stateDir string) *Config {
	for _, kept := range append(rundir.Find(copyName(path), path), filepath.Join(stateDir, copyName(path))) {
		if c, err := Load(kept); err == nil {
			c.Path = path
			return c
		}
	}
	return nil
}
