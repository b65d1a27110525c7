package units

import (
	"testing"
	"time"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]Size{
		"100G": 100 * GiB, "100 GiB": 100 * GiB, "1.5t": 1536 * GiB, "16TB": 16e12, " 4096 ": 4096, "512b": 512, "4ki": 4096,
	} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1G", "1,5G", "G", "1 X", "99999999P", "1e3"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d; want an error", text, got)
		}
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "10min": 10 * time.Minute, "1h 30M": 90 * time.Minute, "2 days": 2 * day, "0": 0,
	} {
		got, err := ParseDuration(text)
		if err != nil || got != want {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
		if again, err := ParseDuration(Duration(got).String()); err != nil || again != want {
			t.Errorf("%q prints as %q, which reads as %v, %v", text, Duration(got), again, err)
		}
	}
	for _, text := range []string{"", "600", "-5s", "1h30", "5 parsecs", "999999999999d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v; want an error", text, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1.5 GiB")
	f.Add("1h30min")
	f.Fuzz(func(t *testing.T, text string) {
		if size, err := ParseSize(text); err == nil && size < 0 {
			t.Fatalf("%q gave the size %d", text, size)
		}
		if length, err := ParseDuration(text); err == nil && length < 0 {
			t.Fatalf("%q gave the time %v", text, length)
		}
	})
}
