# What reaches a disk that should be asleep. The host counts the commands between the marks.

standbys() { grep -c 'cmd 0xe0' "$WORK/ata.log" || true; }
more_standbys() { [ "$(standbys)" -gt "$1" ]; }

# await_standby waits for the next STANDBY IMMEDIATE, so the disk must be up.
await_standby() { await more_standbys "$(standbys)"; }

# A small file server ticks over: it syncs a log line, saves a new file and rereads an old one.
small_server() {
	local n end
	make_ext4 /dev/sda 2G
	noise 9 1 | dd of=/dev/sda bs=1M seek=3000 iflag=fullblock oflag=direct status=none
	new_cache /dev/sda /dev/vda --cache-size 256MiB
	mark start
	serve --idle 10s
	mount_fs $VOLUME
	for n in {0..9}; do head -c 65536 /dev/urandom >$FS/old$n; done
	drop_caches
	cat $FS/old* >/dev/null
	await_standby

	mark asleep
	n=0 end=$((SECONDS + $(sized 20 61)))
	while [ $SECONDS -lt $end ]; do
		echo "line $((++n))" | dd of=$FS/log oflag=append conv=notrunc,fsync status=none
		head -c 30000 /dev/urandom >$FS/new$n
		dd if=$FS/old$((n % 10)) of=/dev/null iflag=direct bs=64k status=none
		sleep 1
	done
	sc status >/dev/null
	mark ticked

	same "$(dd if=$VOLUME bs=1M skip=3000 count=1 iflag=direct status=none | cksum)" "$(noise 9 1 | cksum)"
	await_standby
	mark missed
	sc wakes | grep read-miss
	sc pin $FS/old1
	sc pin --list | grep old1
	umount $FS
	stop
}

browsing_and_a_film() {
	local n film
	film=$(sized 100 200)
	mkdir -p /run/tree/dir{1..20}/sub{1..3}
	for n in /run/tree/*/*; do echo "$n" >"$n/note"; done
	make_ext4 -d /run/tree /dev/sda 3G
	mount_fs /dev/sda
	noise 5 "$film" >$FS/film
	umount $FS
	new_cache /dev/sda /dev/vda
	serve --idle 5s --max-spin-ups 0
	mount_fs $VOLUME
	sc warm --metadata $FS
	sync
	await_asleep

	mark warmed
	drop_caches
	same "$(find $FS -name note | wc -l)" 60
	ls -lR $FS >/dev/null
	df $FS >/dev/null
	blkid -p $VOLUME >/dev/null
	fstrim $FS
	head -c 512 /dev/urandom | dd of=$VOLUME bs=512 seek=$((3500 * 2048 + 3)) oflag=direct conv=fsync status=none
	sleep 2
	mark browsed

	# 2 MB/s is a film in HD.
	blocks watch "$(sized 4 2)" <$FS/film | cksum >/run/watched
	mark watched
	same "$(cat /run/watched)" "$(noise 5 "$film" | cksum)"
	umount $FS
	stop
}

# A stopped SAS disk fails every read until it is told to start.
stopped_sas_disk() {
	local disk
	modprobe scsi_debug dev_size_mb=128
	await compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/target*/*/block/*' >/dev/null
	disk=/dev/$(basename /sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/target*/*/block/*)
	await test -b "$disk"
	noise 3 4 | dd of="$disk" bs=1M seek=64 iflag=fullblock oflag=direct status=none
	new_cache "$disk" /dev/vda --cache-size 32MiB
	serve --idle 3s --power-method scsi-stop # scsi_debug has no standby
	await_asleep
	refuses 'not ready' sg_turs -v "$disk"
	same "$(dd if=$VOLUME bs=1M skip=64 count=4 iflag=direct status=none | cksum)" "$(noise 3 4 | cksum)"
	stop

	# The same when someone else has stopped it.
	new_cache "$disk" /dev/vda --cache-size 32MiB --force
	serve --idle never
	sg_start --stop --readonly "$disk"
	refuses 'not ready' sg_turs -v "$disk"
	same "$(dd if=$VOLUME bs=1M skip=64 count=4 iflag=direct status=none | cksum)" "$(noise 3 4 | cksum)"
	stop
	modprobe -r scsi_debug
}

three_disks() {
	local n load disks=()
	for n in 1 2 3; do disks+=("$(sata $n)"); done
	new_cache "${disks[0]}" /dev/vda --cache-size 64MiB
	serve --idle 5s --max-spin-ups 0
	for n in 1 2; do
		sc attach --backing "${disks[n]}"
		noise $n 4 | dd of=/dev/ublkb$n bs=1M iflag=fullblock oflag=direct conv=fsync status=none
	done
	await_asleep

	mark loading
	blocks churn -size 256 -until /run/enough $VOLUME &
	load=$!
	sleep "$(sized 15 61)"
	touch /run/enough
	wait $load
	rm /run/enough
	mark loaded
	stop
	for n in 1 2; do same "$(dd if="${disks[n]}" bs=1M count=4 iflag=direct status=none | cksum)" "$(noise $n 4 | cksum)"; done
}

# sata N prints the disk on that port.
sata() { echo "/dev/$(basename /sys/bus/pci/devices/*/ata$1/host*/target*/*/block/*)"; }

# miss DEVICE MIB reads what is not cached.
miss() { dd if="$1" of=/dev/null bs=64k skip=$(($2 * 16)) count=1 iflag=direct status=none; }

in_state() { [ "$(sc status --json | grep -c "\"state\": \"$1\"")" = "$2" ]; }

no_outside_wake() { ! sc status --json | grep '"outside": [1-9]'; }

# halves DISK gives a disk two partitions of 256 MiB, and no_halves DISK takes them away.
halves() { addpart "$1" 1 2048 524288 && addpart "$1" 2 526336 524288; }
no_halves() { delpart "$1" 1 && delpart "$1" 2; }

two_partitions() {
	local disk
	disk=$(sata 1)
	halves "$disk"
	new_cache "${disk}1" /dev/vda --cache-size 64MiB --name one --idle never
	mark shared
	serve --max-spin-ups 0
	sc attach --backing "${disk}2" --name two --idle 1s
	noise 1 1 | dd of=/dev/ublkb1 bs=1M seek=100 iflag=fullblock oflag=direct conv=fsync status=none
	sleep 3
	sc status | grep 'kept up by one'
	mark allowed
	sc set one --idle 2s
	await_asleep
	mark rested

	crash
	serve --max-spin-ups 0
	await_asleep
	sc set two --idle never
	mark restarted
	miss $VOLUME 200
	in_state active 2
	sc set two --idle 1s
	await_asleep
	sleep "$(sized 0 12)"
	mark again
	no_outside_wake
	stop
	same "$(dd if="${disk}2" bs=1M skip=100 count=1 iflag=direct status=none | cksum)" "$(noise 1 1 | cksum)"
	no_halves "$disk"
}

on_command() {
	local disk
	disk=$(sata 1)
	new_cache "$disk" /dev/vda --cache-size 64MiB --name one --idle never
	serve --max-spin-ups 0
	mark told
	sc sleep
	noise 3 1 | dd of=$VOLUME bs=1M seek=100 iflag=fullblock oflag=direct conv=fsync status=none
	sc sleep one | grep 'is stopped, and has everything'
	mark slept
	asleep
	sc sleep "$disk"
	sc status one --check | grep '^OK: one: standby, 0 B dirty'
	mark left_alone

	sc wake --for 1h | grep 'stays up until'
	sc set --idle 1s
	sleep 3
	in_state active 1
	mark kept_up
	sc sleep
	mark slept_again
	sc wakes | grep -w wake
	crash
	same "$(dd if="$disk" bs=1M skip=100 count=1 iflag=direct status=none | cksum)" "$(noise 3 1 | cksum)"
	serve
	stop
}

# Two mirrors have the second disk in common. One has a member that fails, and a spare that takes its place.
overlapping_arrays() {
	local first second third
	first=$(sata 1) second=$(sata 2) third=$(sata 3)
	export MDADM_NO_UDEV=1
	modprobe raid1
	halves "$second"
	halves "$third"
	quietly mdadm -C /dev/md0 -R -l1 -n2 -z 64M --assume-clean -b none "$first" "${second}1"
	quietly mdadm -C /dev/md1 -R -l1 -n2 -z 64M --assume-clean -b none "${second}2" "${third}1"
	new_cache /dev/md0 /dev/vda --cache-size 64MiB
	sc attach --backing /dev/md1
	serve --idle 3s --max-spin-ups 0
	await test -b /dev/ublkb1
	await_asleep
	mark both_asleep
	miss $VOLUME 30
	await_asleep
	mark one_woken
	no_outside_wake

	quietly mdadm /dev/md0 --fail "$first"
	await in_state standby 0
	await_asleep
	mark failed
	miss $VOLUME 50
	await_asleep
	mark degraded
	quietly mdadm /dev/md0 --add "${third}2"
	mdadm --wait /dev/md0 || true # it may be over already
	await in_state standby 0
	await_asleep
	mark rebuilt
	miss $VOLUME 10
	await_asleep
	mark replaced
	stop
	quietly mdadm -S /dev/md0 /dev/md1
	mdadm --zero-superblock "$first" "$second"{1,2} "$third"{1,2}
	no_halves "$second"
	no_halves "$third"
}
