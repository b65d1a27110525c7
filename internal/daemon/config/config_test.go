package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/host/drive"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

func parse(text string) (*Config, error) { return read("config.toml", strings.NewReader(text)) }

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func sample(t testing.TB) string {
	data, err := os.ReadFile("../../../deploy/config.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestBuiltInValues(t *testing.T) {
	c := mustParse(t, "")
	if want := (Daemon{StateDir: "/var/lib/ssdcached", Listen: "127.0.0.1:9747", WatchFiles: true, WatchWear: true, Checksums: true}); c.Daemon != want {
		t.Errorf("got %+v", c.Daemon)
	}
	if want := (Settings{"", spindown.Auto, 24, 24 * time.Hour, drive.Auto, false, "lru", ""}); c.Settings("any") != want {
		t.Errorf("got %+v", c.Settings("any"))
	}
}

func TestLaterLayersWin(t *testing.T) {
	c := mustParse(t, `
		listen = "off"
		pprof = true
		fill-budget = "1.5 TiB"
		[[volume]]
		name = "b"
		number = 0x10
		idle = "Never"
		max-spin-ups = 1_000
		[defaults]
		idle = "10 min"
		max-spin-ups = 5
		mode = "WriteThrough"
		[[volume]]
		name = "a"
		[[drive]]
		path = "/dev/x"
		power-method = "ata12"`)
	cmd := &cobra.Command{}
	flags := AddFlags(cmd, append(SettingNames(), "listen", "pprof", "keep-dirty")...)
	if err := errors.Join(cmd.ParseFlags([]string{"--max-spin-ups=0", "--pprof=false", "--keep-dirty"}), c.ApplyFlags(flags)); err != nil {
		t.Fatal(err)
	}
	if want := (Daemon{StateDir: DefaultStateDir, KeepDirty: true, WatchFiles: true, WatchWear: true, Checksums: true, FillBudget: 3 * units.TiB / 2}); c.Daemon != want {
		t.Errorf("got %+v", c.Daemon)
	}
	for name, idle := range map[string]time.Duration{"a": 10 * time.Minute, "b": spindown.Never, "unlisted": 10 * time.Minute} {
		if s := c.Settings(name); s.Idle != idle || s.MaxSpinUps != 0 || s.Mode != "write-through" {
			t.Errorf("%s: got %+v", name, s)
		}
	}
	if c.Volumes[0].Number != 16 || c.Volumes[1].Number != AnyNumber || c.DriveMethods["/dev/x"] != drive.ATA12 {
		t.Errorf("got %+v and %v", c.Volumes, c.DriveMethods)
	}
	cmd.SetErr(io.Discard)
	if cmd.ParseFlags([]string{"--idle=600"}) == nil {
		t.Error("a time without a unit passed as a flag")
	}
}

func TestSpellingsOfOneFile(t *testing.T) {
	clean := sample(t)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	volume := "[[volume]]\nname = 'a'\nidle = '5s'"
	for _, pair := range [][2]string{
		{clean, "\ufeff" + clean},
		{clean, utf16},
		{clean, strings.ReplaceAll(clean, "\n", "\r\n")},
		{clean, strings.ReplaceAll(clean, "\n", "\r")},
		{volume, "[volume.a]\nidle = '5s'"},
		{volume, "[volume]\nname = 'a'\nidle = '5s'"},
		{volume, "volume.a.idle = '5s'"},
		{volume, "volume = [{name = 'a', idle = '5s'}]"},
	} {
		if want, got := mustParse(t, pair[0]), mustParse(t, pair[1]); len(want.Volumes) == 0 || !reflect.DeepEqual(got, want) {
			t.Errorf("%.40q gave %+v", pair[1], got)
		}
	}
}

func TestProblemsNameLineAndRemedy(t *testing.T) {
	for _, c := range []struct {
		text string
		line int
		says string
	}{
		{"\nlisen = ':1'", 2, `did you mean "listen"`},
		{"[defaults]\nMax_SpinUps = 3", 2, `did you mean "max-spin-ups"`},
		{"[defaults]\nzzz = 3", 2, "the choices are mode, idle"},
		{"[[volumes]]\nname = 'a'", 1, `did you mean "volume"`},
		{"[defaults]\nmode = 'write-bak'", 2, `did you mean "write-back"`},
		{"[defaults]\nidle = 'atuo'", 2, `did you mean "auto"`},
		{"[defaults]\nidle = 600", 2, "a number and a unit"},
		{"[defaults]\nidle = 0", 2, "at once or never"},
		{"[defaults]\nidle = 10min # soon", 2, `idle = "10min"`},
		{"[defaults]\nidle = “10min”", 2, "straight quotes"},
		{"[defaults]\nidle = ['1s']", 2, "single value"},
		{"[defaults]\nmax-spin-ups = -1", 2, "whole number"},
		{"[defaults]\ngroup = 'None'", 2, "use auto"},
		{"[defaults]\ngroup = false", 2, "use auto"},
		{"[defaults]\nlisten = ':1'", 2, "top of the file"},
		{"idle = '1s'", 1, "under [defaults]"},
		{"listen = 9747", 1, "not an address"},
		{"fill-budget = 100", 1, "with its unit"},
		{"cache = 'sdb'", 1, "full path"},
		{"cache = '/a'\n\ncache = '/b'", 3, "once"},
		{"[volume]\nname = 'a'\n[volume]\nname = 'b'", 3, "begins with [[volume]]"},
		{"[defaults]\nmax-spin-ups = 99999999999999999999", 2, "needs quotes"},
		{"[defaults]\ngroup = 2026-13-45", 2, "needs quotes"},
		{"cache = '/caf\xe9'", 1, "UTF-8"},
		{"\n[[volume]]\nbacking = '/a'", 2, "no name"},
		{"[[volume]]\nname = 'a\", RUN+=\"x'", 2, "cannot name"},
		{"[[volume]]\nname = '../a'", 2, "cannot name"},
		{"[[volume]]\nname = 'a-part1'", 2, "cannot name"},
		{"[volume.a]\nname = 'b'", 1, "second name"},
		{"[[volume]]\nname = 'a'\n[[volume]]\nname = 'a'", 4, "line 2"},
		{"cache = '/a'\n[[volume]]\nname = 'a'\nbacking = '//a'", 4, "line 1"},
		{"[volume.a]\nnumber = 1\n[volume.b]\nnumber = 1", 4, "line 2"},
		{"[[drive]]\npath = '/a'", 1, "both"},
	} {
		_, err := parse(c.text)
		if !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), fmt.Sprintf("line %d: ", c.line)) || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%q: got %v, want line %d and %q", c.text, err, c.line, c.says)
		}
	}
}

func TestOversizedFilesAreRefused(t *testing.T) {
	for _, text := range []string{strings.Repeat("#\n", maxFileSize), "a = " + strings.Repeat("[", maxItems+1)} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), "no configuration") {
			t.Errorf("got %v", err)
		}
	}
}

func TestBadChangeChangesNothing(t *testing.T) {
	for _, changes := range []Overrides{{"idle": "5s", "placement": "best"}, {"idle": "5s", "listen": ":1"}} {
		if got, err := DefaultSettings().With(changes); err == nil || got != DefaultSettings() {
			t.Errorf("%v gave %+v, %v", changes, got, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample(f))
	f.Add("volume = [{name = 'a', idle = '1h 1.5s'}, 1]\n[defaults.a.\"\"]\nb = 1979-05-27")
	f.Add("[volume.a]\nidle = '1h 1.5s'\nmax-dirty-age = 'unlimited'")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(text)
		if err != nil {
			return
		}
		for _, volume := range c.Volumes {
			settings := c.Settings(volume.Name)
			again, err := DefaultSettings().With(settings.Text())
			if err := errors.Join(err, CheckName(volume.Name)); err != nil {
				t.Fatal(err)
			}
			if !reflect.DeepEqual(again.Text(), settings.Text()) {
				t.Fatalf("%+v was read back as %+v", settings, again)
			}
		}
	})
}
