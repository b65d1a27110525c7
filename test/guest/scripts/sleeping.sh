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
	for n in 1 2 3; do disks+=("/dev/$(basename /sys/bus/pci/devices/*/ata$n/host*/target*/*/block/*)"); done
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
