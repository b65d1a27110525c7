package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/agnivade/levenshtein"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/host/drive"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

var (
	idleWords   = []string{"auto", "never"}
	budgetWords = []string{"auto", "unlimited"}
)

func asIs(text string) string { return text }

func fold(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

// squeeze makes write-back, WriteBack and write_back alike.
func squeeze(text string) string {
	return strings.NewReplacer("-", "", "_", "", " ", "").Replace(fold(text))
}

// nearest returns the choice that text most likely meant, if any is close.
func nearest(text string, choices []string) (best string) {
	text = squeeze(text[:min(len(text), 64)])
	least := len(text)/3 + 2
	for _, choice := range choices {
		distance := levenshtein.ComputeDistance(text, squeeze(choice))
		if len(text) >= 4 && strings.Contains(squeeze(choice), text) {
			distance = min(distance, 2)
		}
		if distance < least {
			best, least = choice, distance
		}
	}
	return best
}

func didYouMean(text string, choices []string) string {
	if best := nearest(text, choices); best != "" {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	return ""
}

func suggest(text string, choices []string) string {
	return cmp.Or(didYouMean(text, choices), "; the choices are "+strings.Join(choices, ", "))
}

func oneOf(choices []string) func(string) (string, error) {
	return func(text string) (string, error) {
		if i := slices.IndexFunc(choices, func(choice string) bool { return squeeze(choice) == squeeze(text) }); i >= 0 {
			return choices[i], nil
		}
		return "", fmt.Errorf("%.60q is not a choice%s", text, suggest(text, choices))
	}
}

// orWords completes the error of a value that may also be a word.
func orWords(err error, text string, words ...string) error {
	return fmt.Errorf("%w, or %s%s", err, strings.Join(words, " or "), didYouMean(text, words))
}

func upTo(limit int) func(string) (int, error) {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(fold(text))
		if err != nil || n < 0 || n > limit {
			return 0, fmt.Errorf("%.60q is not a whole number from 0 to %d", text, limit)
		}
		return n, nil
	}
}

func parseSwitch(text string) (bool, error) {
	switch fold(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.60q is neither true nor false", text)
}

func parsePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("the path is empty")
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("%.200q holds a control character", text)
	}
	return text, nil
}

func parseListen(text string) (string, error) {
	if word := fold(text); word == "" || word == "off" || word == "none" || word == "false" {
		return "", nil
	}
	text = strings.TrimSpace(text)
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.ContainsAny(text, "/ ") {
		return "", fmt.Errorf("%.60q is not an address: write one like %s for this machine alone, :9747 for every network, or off", text, DefaultListen)
	}
	return text, nil
}

func parseIdle(text string) (time.Duration, error) {
	switch fold(text) {
	case "auto":
		return spindown.Auto, nil
	case "never", "off":
		return spindown.Never, nil
	}
	idle, err := units.ParseDuration(text)
	if err != nil {
		return 0, orWords(err, text, idleWords...)
	}
	if idle == 0 {
		return 0, errors.New("0 could mean at once or never: write a time like 10s, or auto or never")
	}
	return idle, nil
}

func formatIdle(idle time.Duration) string {
	switch idle {
	case spindown.Auto:
		return "auto"
	case spindown.Never:
		return "never"
	}
	return formatDuration(idle)
}

func parseAge(text string) (time.Duration, error) {
	if word := fold(text); word == "unlimited" || word == "never" || word == "off" {
		return 0, nil
	}
	age, err := units.ParseDuration(text)
	if err != nil {
		return 0, orWords(err, text, "unlimited")
	}
	if age == 0 {
		return 0, errors.New("0 could mean no dirty data or no limit: use the mode write-through, or write unlimited")
	}
	return age, nil
}

func formatAge(age time.Duration) string {
	if age == 0 {
		return "unlimited"
	}
	return formatDuration(age)
}

// formatDuration is exact, where units.Duration rounds.
func formatDuration(length time.Duration) string {
	text := units.Duration(length).String()
	if back, err := units.ParseDuration(text); err == nil && back == length {
		return text
	}
	return strconv.FormatFloat(length.Seconds(), 'f', -1, 64) + "s"
}

func parseBudget(text string) (int64, error) {
	switch fold(text) {
	case "auto":
		return 0, nil
	case "unlimited":
		return -1, nil
	}
	size, err := units.ParseSize(text)
	if err != nil {
		return 0, orWords(err, text, budgetWords...)
	}
	if size < units.MiB {
		return 0, fmt.Errorf("%.60q is less than 1MiB a day: write a size with its unit, like 100GiB, or auto or unlimited", text)
	}
	return int64(size), nil
}

func formatBudget(budget int64) string {
	switch {
	case budget == 0:
		return "auto"
	case budget < 0:
		return "unlimited"
	}
	text := units.Size(budget).String()
	if back, err := units.ParseSize(text); err == nil && int64(back) == budget {
		return text
	}
	return strconv.FormatInt(budget, 10)
}

func parseMethod(text string) (drive.Method, error) {
	name, err := oneOf(powerMethods)(text)
	return drive.Method(name), err
}

const noGroup = "auto"

// parseGroup ignores case, as two spellings would quietly make two groups.
func parseGroup(text string) (string, error) {
	if text = strings.ToLower(text); text == noGroup {
		return "", nil
	}
	if slices.Contains([]string{"none", "off", "no", "false", "on", "yes", "true"}, text) {
		return "", errors.New("that would be the name of a group; use auto to name none, or another name")
	}
	if !namePattern.MatchString(text) {
		return "", errors.New("use auto, or up to 32 of a-z, 0-9, '_', '.' and '-', beginning with a letter or digit")
	}
	return text, nil
}
