# Pools over several volumes lose their SSD while files are written, at moments when no write-back is under way.

cache_disks() {
	local disk
	new_cache "$1" /dev/vda --cache-size 192MiB --name "${1##*/}"
	for disk in "${@:2}"; do sc attach --backing "$disk" --name "${disk##*/}" >/dev/null; done
	serve --idle never --max-dirty-age 3s
	await test -b /dev/ublkb$(($# - 1))
}

# Each file is complete and durable before the next begins, and names its own checksum.
write_files() {
	local n sum
	for ((n = 1; ; n++)); do
		noise $n 1 | head -c $((RANDOM * 4)) >$FS/next || true
		sum=$(cksum <$FS/next) && sync $FS/next && mv $FS/next "$FS/file$n.${sum% *}" && sync $FS || return 0
		echo $n >/run/written
	done
}

files_are_complete() {
	local file sum n count
	count=$(find $FS -name 'file*' | wc -l)
	[ "$count" -ge 3 ] || fail "only $count files reached the disks"
	for ((n = 1; n <= count; n++)); do
		file=$(echo $FS/file$n.*) && sum=$(cksum <"$file")
		same "${sum% *}" "${file##*.}"
	done
}

grouped() { [ "$(sc status --json | grep -c '"group": \[')" = "$1" ]; }
recorded_whole() { [ "$(grep -c '"whole": "whole"' $STATE/cache.json)" = "$1" ]; }
written() { [ "$(cat /run/written 2>/dev/null || echo 0)" -ge "$1" ]; }
stopped() { ! grep -h ^State: /proc/$DAEMON/task/*/status | grep -qv stopped; }

frozen_at_rest() {
	kill -STOP $DAEMON
	await stopped
	recorded_whole "$1" || { kill -CONT $DAEMON && false; }
}

# lose_the_ssd VOLUMES ends with nothing mounted.
lose_the_ssd() {
	local writer
	await grouped "$1"
	rm -f /run/written
	write_files 2>/dev/null &
	writer=$!
	await written 3
	sc drain >/dev/null
	sleep $((4 + RANDOM % 6)).$((RANDOM % 10))
	await frozen_at_rest "$1"
	crash
	blkdiscard -fz -l 4M /dev/vda 2>/dev/null
	sc detach --cache-lost | tee /run/given-up
	same "$(grep -c 'It is whole' /run/given-up)" "$1"
	wait $writer
	umount $FS
}

btrfs_mirror() {
	local round
	modprobe btrfs
	for ((round = 0; round < $(sized 1 10); round++)); do
		wipefs -aq /dev/sd{a,b,c}
		cache_disks /dev/sd{a,b,c}
		quietly mkfs.btrfs -fK -d raid1 -m raid1 /dev/ublkb{0,1,2}
		mount_fs -o device=/dev/ublkb1,device=/dev/ublkb2 $VOLUME
		lose_the_ssd 3
		btrfs device scan --forget
		mount_fs -o device=/dev/sdb,device=/dev/sdc /dev/sda
		files_are_complete
		quietly btrfs scrub start -Br $FS
		umount $FS
		quietly btrfs check --readonly /dev/sda
		btrfs device scan --forget
	done
}

# on DEVICES COMMAND... runs one of LVM's commands, without udev.
on() { quietly lvm "${@:2}" --devices "$1" --config 'activation { udev_sync=0 udev_rules=0 } devices { types=["blkext",64] } backup { backup=0 archive=0 }'; }

striped_volume() {
	local round volumes=/dev/ublkb0,/dev/ublkb1 disks=/dev/sda,/dev/sdb
	for ((round = 0; round < $(sized 1 10); round++)); do
		wipefs -aq /dev/sd{a,b}
		cache_disks /dev/sd{a,b}
		on $volumes vgcreate -y pool /dev/ublkb{0,1}
		on $volumes lvcreate -y --stripes 2 --size 256M --name data pool
		make_ext4 /dev/mapper/pool-data
		mount_fs /dev/mapper/pool-data
		lose_the_ssd 2
		dm_remove pool-data
		on $disks vgchange -ay pool
		replay /dev/mapper/pool-data
		sound /dev/mapper/pool-data
		mount_fs /dev/mapper/pool-data
		files_are_complete
		umount $FS
		dm_remove pool-data
		rm -rf /dev/pool
	done
}

dirty_bytes() { sc status --json | grep -m1 '"dirty_bytes"' | tr -dc 0-9; }
nothing_dirty() { [ "$(dirty_bytes)" = 0 ]; }

woken_for() { sc wakes | grep "$1"; }

backup_disk() {
	wipefs -aq /dev/sda
	new_cache /dev/sda /dev/vda --cache-size 64MiB
	serve --idle never --max-spin-ups 0
	echo ,128M | quietly sfdisk $VOLUME
	await nothing_dirty
	same "$(dd if=/dev/sda bs=512 count=1 iflag=direct status=none | tail -c2 | od -An -tx1 | xargs)" '55 aa'
	sc set --idle 2s
	await test -b ${VOLUME}p1
	make_ext4 ${VOLUME}p1
	mount_fs ${VOLUME}p1
	await_asleep
	noise 1 3 >$FS/backup
	sync
	asleep
	umount $FS
	await nothing_dirty
	await woken_for unmount
	stop
}
