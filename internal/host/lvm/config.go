package lvm

import (
	"regexp"
	"strings"
)

// edit is a change to one setting in the devices section of LVM's configuration.
type edit struct {
	key, value string
	// isList puts the value first in a list that exists. Otherwise the admin's setting stays.
	isList bool
}

var (
	// 63-ssdcached.rules gives each bare disk a link there. LVM drops a device if a pattern rejects one of its names
	// and none accepts another.
	withFilter = edit{"global_filter", `"r|^/dev/disk/ssdcached-bare/|"`, true}
	// While a volume is absent, LVM would look for its physical volume on every drive, and list the bare disk.
	// The narrow search passes over the drives that have a serial number.
	withNoSearch     = edit{"search_for_devnames", `"none"`, false}
	withNarrowSearch = edit{"search_for_devnames", `"auto"`, false}

	commentOrString = regexp.MustCompile(`#.*|"(\\.|[^"\\])*"`)
	devicesSection  = regexp.MustCompile(`(?m)^\s*devices\s*\{`)
	acceptAll       = regexp.MustCompile(`,?\s*"a[|/]\.\*/?[|/]"[\s,]*\]$`)
)

// withoutComments keeps every offset.
func withoutComments(text string) string {
	return commentOrString.ReplaceAllStringFunc(text, func(match string) string {
		if match[0] == '#' {
			return strings.Repeat(" ", len(match))
		}
		return match
	})
}

// find gives the bounds of the setting's value, or nil.
func (e edit) find(text string) []int {
	const quoted = `"(?:\\.|[^"\\])*"`
	match := regexp.MustCompile(`\b` + e.key + `\s*=\s*(` + quoted + `|\[(?:` + quoted + `|[\s,])*\])`).FindStringSubmatchIndex(withoutComments(text))
	if match == nil {
		return nil
	}
	return match[2:]
}

func (e edit) isSetIn(text string) bool { return e.find(text) != nil }

func (e edit) apply(text string) string {
	if at := e.find(text); at != nil {
		old := withoutComments(text)[at[0]:at[1]]
		if !e.isList || strings.Contains(old, e.value) {
			return text
		}
		return text[:at[0]] + e.prepend(text[at[0]:at[1]], old) + text[at[1]:]
	}
	value := e.value
	if e.isList {
		value = "[ " + value + " ]"
	}
	line := "\n\t# Added by ssdcached, to keep LVM from the bare disks behind its volumes.\n\t" + e.key + " = " + value + "\n"
	if at := devicesSection.FindStringIndex(withoutComments(text)); at != nil {
		return text[:at[1]] + line + text[at[1]:]
	}
	return text + "\ndevices {" + line + "}\n"
}

// prepend takes the list with and without its comments.
func (e edit) prepend(list, bare string) string {
	if list[0] != '[' {
		list, bare = "["+list+"]", "["+bare+"]"
	}
	// A last pattern that accepts everything would accept the disk by its other names. LVM takes what no pattern
	// matches anyway.
	if at := acceptAll.FindStringIndex(bare); at != nil {
		list, bare = list[:at[0]]+" ]", bare[:at[0]]
	}
	if !strings.Contains(bare, `"`) {
		return "[ " + e.value + list[1:]
	}
	return "[ " + e.value + "," + list[1:]
}
