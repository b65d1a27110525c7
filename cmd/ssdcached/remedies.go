package main

import (
	"cmp"
	"slices"
	"strings"
	"unicode"

	"github.com/ssdcached/ssdcached/internal/daemon"
)

var wakeRemedies = map[string]string{
	"read-miss":  "Pin the files that are read regularly. Wakes are named on ext4, XFS and btrfs, while watch-files is on.",
	"write":      "These writes had to reach the disk. In write-back mode they would not: 'ssdcached set --mode write-back'.",
	"flush":      "The disk had writes to flush, as it does in every mode but write-back.",
	"cache-full": "The cache filled with dirty data. A larger one wakes the disk less: see 'ssdcached advise'.",
	"dirty-age":  "Data reached --max-dirty-age. Raising that wakes the disk less, and leaves data on the SSD alone for longer.",
	"unmount":    "The volume was unmounted, which writes it back. Leave it mounted, without an automounter's timeout.",
	"header":     "A partition table or LUKS header was written, which goes to the disk at once.",
	"group":      "Another disk of its group began a write-back, which all must end together.",
	"verify":     "The disk was compared with the cache, as at the first start after a boot.",
	"outside":    "Another program woke the drive, often smartd or udisks. 'ssdcached doctor' finds them.",
}

// programRemedies is for read misses, by the start of a program's name, which the kernel cuts at 15 bytes.
var programRemedies = []struct {
	programs []string
	remedy   string
}{
	{[]string{"updatedb"}, "Add the mount point to PRUNEPATHS in /etc/updatedb.conf."},
	{[]string{"rsync", "restic", "borg", "rclone", "kopia", "duplica", "snapraid"}, "Run the backups one after another, so that they share a wake."},
	{[]string{"Plex", "jellyfin", "Emby", "minidlna", "navidrome", "ffprobe"}, "If it was not playing, have it scan its library only when that changes, and keep its thumbnails on the SSD."},
	{[]string{"tracker-", "localsearch", "baloo", "clam"}, "Leave the mount point out of its scans."},
	{[]string{"qbittorrent", "transmission", "deluge", "rtorrent"}, "Seed from a disk that need not sleep, or pin the torrents that are in demand."},
	{[]string{"smbd", "nfsd"}, "A client asked for it: 'smbstatus' or 'ss -tn' shows which. Turn its thumbnails or indexing off, or pin the folder."},
}

func remedyFor(cause wakeCause) string {
	if cause.Reason != "read-miss" || cause.Process == "" && cause.Path == "" {
		return cmp.Or(wakeRemedies[cause.Reason], "A command asked for it.")
	}
	for _, known := range programRemedies {
		if slices.ContainsFunc(known.programs, func(start string) bool { return strings.HasPrefix(cause.Process, start) }) {
			return known.remedy
		}
	}
	if cause.Path == "" || cause.Path == "/" || strings.ContainsFunc(cause.Path, unicode.IsControl) {
		return "Have it run when the disk is up anyway, or pin what it reads."
	}
	return "If it is needed regularly: ssdcached pin " + daemon.ShellWord(cause.Path)
}
