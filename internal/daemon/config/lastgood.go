package config

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/ssdcached/ssdcached/internal/host/rundir"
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

// Keep stores the file as it was read, for LoadOrLastGood.
func (c *Config) Keep() error {
	copies, err := c.copies()
	for _, path := range copies {
		if old := loadCopy(path); old == nil || !bytes.Equal(old.text, c.text) {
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

// loadCopy passes over a stray pipe, which would block.
func loadCopy(path string) *Config {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	c, _ := Load(path) // a damaged copy is none
	return c
}

// LoadOrLastGood is Load, but in place of a file that is broken takes what Keep stored of it, and says
// why in broken. An editor that is cut short can leave a file empty, so that counts as broken, and so
// does a missing one unless it is optional.
func LoadOrLastGood(path, stateDir string, optional bool) (c *Config, broken, err error) {
	c, err = Load(path)
	if err == nil && len(c.text) > 0 || optional && errors.Is(err, fs.ErrNotExist) {
		return c, nil, err
	}
	for _, place := range append(rundir.Find(copyName(path), path), filepath.Join(stateDir, copyName(path))) {
		if kept := loadCopy(place); kept != nil && (err != nil || len(kept.text) > 0) {
			kept.Path = path
			return kept, cmp.Or(err, fmt.Errorf("%s is empty", path)), nil
		}
	}
	return c, nil, err
}
