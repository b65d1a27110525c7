package contents

import "bytes"

// HeaderSize takes in a GPT's header behind sectors of any size.
const HeaderSize = 8 << 10

// IsHeader reports whether a device begins with a partition table or a LUKS header. All the rest of
// the device depends on those, and they seldom change.
func IsHeader(head []byte) bool {
	has := func(offset int, text string) bool {
		return offset < len(head) && bytes.HasPrefix(head[offset:], []byte(text))
	}
	switch {
	case has(0, "LUKS\xba\xbe"), has(512, "EFI PART"), has(4096, "EFI PART"):
		return true
	case has(3, "NTFS    "), has(3, "EXFAT   "), has(54, "FAT"), has(82, "FAT32"):
		return false // these end their first sector as a DOS table does, and rewrite it at each mount
	}
	return has(510, "\x55\xaa")
}
