package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// No test may find the machine's own cache through its configuration.
func init() { systemConfig = "/nonexistent/config.toml" }

func runConfig(t *testing.T, args ...string) (output string, status int) {
	var out bytes.Buffer
	status = run(t.Context(), append([]string{"config"}, args...), &out, &out)
	return out.String(), status
}

func writeConfigFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestConfigPrintsAFileThatMeansTheSame(t *testing.T) {
	first, status := runConfig(t, "../../deploy/config.toml")
	if status != 0 || !strings.Contains(first, `idle = "5min"`) {
		t.Fatalf("status %d: %s", status, first)
	}
	if second, _ := runConfig(t, writeConfigFile(t, first)); second != first {
		t.Errorf("got\n%s\nfrom\n%s", second, first)
	}
}

func TestSystemConfigAppliesToItsOwnCacheAlone(t *testing.T) {
	defer func(old string) { systemConfig = old }(systemConfig)
	systemConfig = writeConfigFile(t, "state-dir = '/srv/state'\ncache = '/srv/cache.img'")
	for dir, applies := range map[string]bool{"/srv/state/": true, "/srv/other": false} {
		if out, status := runConfig(t, "--state-dir", dir); status != 0 || strings.Contains(out, "cache.img") != applies {
			t.Errorf("%s: status %d: %s", dir, status, out)
		}
	}
	if out, status := runConfig(t, systemConfig+".missing"); status != exitFailure {
		t.Errorf("a named file that is missing gave status %d: %s", status, out)
	}
}
