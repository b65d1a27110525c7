package device

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Encryption says whether what is written to some storage is encrypted on any, and on all, of its ways down to the
// drives. Storage in memory alone has no such way, so All is true of it and Any is not.
type Encryption struct{ Any, All bool }

var (
	encrypted = Encryption{Any: true, All: true}
	inMemory  = Encryption{All: true}
)

// Encrypted looks for dm-crypt at any depth under a block device or a file, which need not exist yet, and for
// filesystems that encrypt. It opens no drive. A file on no visible device, as on NFS or ZFS, is not encrypted.
func Encrypted(path string) (Encryption, error) {
	survey := sysfs.Host.Survey()
	found := encryptionSearch{survey: survey, targets: mapperTargets}.ofPath(path)
	if err := survey.Err(); err != nil {
		return Encryption{}, cantTell("whether "+path+" is encrypted", err)
	}
	return found, nil
}

type encryptionSearch struct {
	survey  sysfs.Survey
	targets func(sysfs.Node) ([]string, error)
	above   []sysfs.Node
}

func (s encryptionSearch) ofPath(path string) Encryption {
	resolved, stat := locate(s.survey, path)
	if stat == nil || !isBlock(stat) {
		return s.ofFile(resolved)
	}
	if node, ok := nodeOf(s.survey, path, stat); ok {
		return s.ofDevice(node)
	}
	return Encryption{}
}

func (s encryptionSearch) ofFile(path string) Encryption {
	mount, _ := s.survey.MountOf(path)
	switch mount.Type {
	case "ecryptfs", "fuse.gocryptfs", "fuse.encfs", "fuse.cryfs":
		return encrypted
	case "tmpfs", "ramfs", "devtmpfs":
		return inMemory
	case "overlay": // the paths of its layers may be another namespace's
		return Encryption{}
	}
	if underFscrypt(s.survey.Path(path)) {
		return encrypted
	}
	if _, err := os.Stat(s.survey.Path("sys/dev/block")); errors.Is(err, fs.ErrNotExist) {
		return Encryption{}
	}
	return s.ofDevices(s.survey.Devices(mount))
}

// underFscrypt asks the nearest directory about a file that is yet to be made, which will inherit its policy.
func underFscrypt(path string) bool {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, 0, &stat)
	if errors.Is(err, unix.ENOENT) && filepath.Dir(path) != path {
		return underFscrypt(filepath.Dir(path))
	}
	return err == nil && stat.Attributes&unix.STATX_ATTR_ENCRYPTED != 0
}

func (s encryptionSearch) ofDevices(nodes []sysfs.Node) Encryption {
	sum := Encryption{All: len(nodes) > 0}
	for _, node := range nodes {
		found := s.ofDevice(node)
		sum = Encryption{sum.Any || found.Any, sum.All && found.All}
	}
	return sum
}

func (s encryptionSearch) ofDevice(node sysfs.Node) Encryption {
	if slices.Contains(s.above, node) {
		s.survey.Fail(fmt.Errorf("a later mount hides the file behind a loop device under %s", node.DevPath()))
		return Encryption{}
	}
	s.above = append(slices.Clip(s.above), node)
	if file := node.Attr("loop/backing_file"); file != "" {
		if lower, ok := s.survey.ByPath(file); ok {
			return s.ofDevice(lower)
		}
		return s.ofFile(file)
	}
	if spill := node.Attr("backing_dev"); namedLike(node, "ram", "zram") && (spill == "" || spill == "none") {
		return inMemory
	}
	own := s.ofMapping(node)
	if own.All {
		return own
	}
	below := s.ofDevices(node.Lower())
	return Encryption{own.Any || below.Any, below.All}
}

// What the UUID of a device-mapper device says of it, by how it begins.
var (
	cryptUUIDs = []string{"CRYPT-LUKS", "CRYPT-PLAIN-", "CRYPT-LOOPAES-", "CRYPT-TCRYPT-", "CRYPT-BITLK-", "CRYPT-FVAULT2-"}
	plainUUIDs = []string{"CRYPT-INTEGRITY-", "CRYPT-VERITY-", "LVM-", "mpath-", "part"}
)

// ofMapping tells what the device itself does. Only root may ask for its targets; others have to go by its UUID.
func (s encryptionSearch) ofMapping(node sysfs.Node) Encryption {
	if !node.Has("dm") {
		return Encryption{}
	}
	uuid := node.Attr("dm/uuid")
	begins := func(prefix string) bool { return strings.HasPrefix(uuid, prefix) }
	if begins("CRYPT-LUKS2-OPAL-") { // the drive encrypts, under a linear target
		return encrypted
	}
	targets, err := s.targets(node)
	switch {
	case err == nil:
		some := slices.Contains(targets, "crypt")
		return Encryption{some, some && len(slices.Compact(targets)) == 1}
	case slices.ContainsFunc(cryptUUIDs, begins):
		return encrypted
	case !slices.ContainsFunc(plainUUIDs, begins):
		s.survey.Fail(fmt.Errorf("asking what %s is: %w", describeHolder(node), err))
	}
	return Encryption{}
}
