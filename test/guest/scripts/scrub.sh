# A disk rots under a cached copy, which hides that from a scrub unless it runs under `ssdcached scrub`.

# rot IMAGE OFFSET changes a sector from the host's side, as the guest's kernel would count a write.
rot() { head -c 512 /dev/zero | tr '\0' R | dd of="$1" bs=512 seek=$(($2 / 512)) conv=notrunc,fsync status=none; }

block_at() { dd if="$1" bs=4096 skip=$(($2 / 4096)) count=1 status=none "${@:3}" | cksum; }

btrfs_rot() {
	local place good
	modprobe btrfs
	new_cache /dev/sda /dev/vda --cache-size 192MiB
	serve --idle never
	quietly mkfs.btrfs -fK -d dup -m dup $VOLUME
	mount_fs $VOLUME
	noise 1 1 >$FS/file
	sync
	sc drain >/dev/null
	place=$(filefrag -e -b1 $FS/file | awk -F '[:.] *' '$1 ~ /^ *0$/ { print $5 }')
	place=$(btrfs-map-logical -l "$place" hdd.img | awk '$2 == 1 { print $6; exit }')
	good=$(block_at hdd.img "$place")
	rot hdd.img "$place"

	btrfs scrub start -B $FS | grep 'no errors found'
	refuses 'csum=1' sc scrub -- sh -c "btrfs scrub start -Br $FS; exit 3"
	sc scrub volume0 -- btrfs scrub start -B $FS | grep -E 'Corrected: +[1-9]'
	same "$(block_at /dev/sda "$place" iflag=direct)" "$good"
	same "$(block_at $VOLUME "$place" iflag=direct)" "$good"

	# The mount keeps the device's pages, and with them a buffered reader's copy.
	same "$(block_at $VOLUME "$place")" "$good"
	rot hdd.img "$place"
	same "$(sc scrub -- dd if=$VOLUME bs=4096 skip=$((place / 4096)) count=1 status=none | cksum)" "$(block_at /dev/sda "$place" iflag=direct)"

	# The next daemon's first read is already the disk's.
	sc scrub -- sh -c ": >/run/begun; until [ -e /run/killed ]; do sleep 0.1; done; btrfs scrub start -B $FS" >/run/scrubbed &
	local scrub=$!
	await test -e /run/begun
	crash
	: >/run/killed
	serve --idle never
	wait $scrub
	grep -E 'Corrected: +[1-9]' /run/scrubbed
	umount $FS
	stop
}

md_check() {
	local check='cd /sys/block/md0/md && echo check >sync_action && until sleep 5 && grep -qx idle sync_action; do :; done'
	modprobe raid1
	wipefs -aq /dev/sd{a,b}
	new_cache /dev/sda /dev/vda --cache-size 192MiB --name a
	sc attach --backing /dev/sdb --name b >/dev/null
	serve --idle never
	await test -b /dev/ublkb1
	MDADM_NO_UDEV=1 quietly mdadm --create /dev/md0 --run --level 1 --raid-devices 2 --size 16M --data-offset 2M --assume-clean /dev/ublkb{0,1}
	noise 2 16 | dd of=/dev/md0 bs=1M iflag=fullblock oflag=direct conv=fsync status=none
	sc drain >/dev/null
	rot hdd2.img $((8 << 20))
	sh -c "$check"
	same "$(cat /sys/block/md0/md/mismatch_cnt)" 0
	sc scrub a b -- sh -c "$check"
	[ "$(cat /sys/block/md0/md/mismatch_cnt)" -gt 0 ]
	MDADM_NO_UDEV=1 mdadm --stop /dev/md0
	stop
}
