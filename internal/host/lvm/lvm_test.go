package lvm

import (
	"strings"
	"testing"
)

func TestTheFilterJoinsWhatTheAdminHasSet(t *testing.T) {
	const ours = `"r|^/dev/disk/ssdcached-bare/|"`
	for old, want := range map[string]string{
		`[ "r|/dev/zd.*|" ]`:                     `[ ` + ours + `, "r|/dev/zd.*|" ]`,
		`["r|/dev/zd.*|", "a|.*|"]`:              `[ ` + ours + `,"r|/dev/zd.*|" ]`,
		`[ "a|.*|" ]`:                            `[ ` + ours + ` ]`,
		`[]`:                                     `[ ` + ours + `]`,
		`"r|sd[a-c]#|"`:                          `[ ` + ours + `,"r|sd[a-c]#|"]`,
		"[ # see [1]\n\"a|nvme|\",\n\"r|.*|\" ]": "[ " + ours + ", # see [1]\n\"a|nvme|\",\n\"r|.*|\" ]",
	} {
		file := func(value string) string {
			return "devices {\n\t# global_filter = [ \"a|.*|\" ]\n\tglobal_filter = " + value + " # mine\n}\n"
		}
		if got := withFilter.apply(file(old)); got != file(want) {
			t.Errorf("%s became\n%s", old, got)
		}
	}
}

func TestAMissingSettingGoesIntoTheDevicesSection(t *testing.T) {
	for _, old := range []string{"", "# devices {\nlog {\n}\n", "log {\n}\ndevices {\n\t# search_for_devnames = \"all\"\n}\n"} {
		got := withoutComments(withNarrowSearch.apply(old))
		if !strings.Contains(strings.Join(strings.Fields(got), " "), `devices { search_for_devnames = "auto" }`) {
			t.Errorf("%q became %q", old, got)
		}
	}
	if own := "devices {\nsearch_for_devnames = \"none\"\n}\n"; withNarrowSearch.apply(own) != own {
		t.Error("the admin's setting was changed")
	}
}

func TestTheDevicesFileIsReadByUUID(t *testing.T) {
	const devices = "# PVID=abcd IDNAME=old\nVERSION=1.1.2\nIDTYPE=sys_wwid IDNAME=naa.5 DEVNAME=/dev/sdb PVID=abcd PART=1\n"
	for uuid, want := range map[string]string{"ab-cd": "naa.5", "ab": "", "": ""} {
		if got := nameIn(devices, uuid); got != want {
			t.Errorf("%q is listed as %q, want %q", uuid, got, want)
		}
	}
}

func FuzzAnEditIsMadeOnce(f *testing.F) {
	f.Add("devices {\n\tglobal_filter = [ \"r|x|\", \"a|.*|\" ] # \"\n}\n")
	f.Add("devices {\n\t# global_filter = \"\"\n}\n")
	f.Fuzz(func(t *testing.T, text string) {
		nameIn(text, "a")
		once := withFilter.apply(text)
		if strings.Contains(commentOrString.ReplaceAllString(text, ""), `"`) {
			return // LVM refuses a string that never ends
		}
		if twice := withFilter.apply(once); twice != once {
			t.Errorf("%q became %q, and then %q", text, once, twice)
		}
	})
}

func TestTheSearchStaysForAnotherDeviceThatHasOnlyAName(t *testing.T) {
	const ours = "IDTYPE=devname IDNAME=/dev/ublkb0p1 PVID=a\nIDTYPE=sys_wwid IDNAME=naa.5 PVID=b\n"
	if needsSearch(ours) || !needsSearch(ours+"IDTYPE=devname IDNAME=/dev/vdb PVID=c\n") {
		t.Error("the need for a search is misjudged")
	}
}
