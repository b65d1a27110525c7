# The machine behaves as it would without a volume.

# rehearse_suspends has each suspend turn round once all is frozen, as the guest's shared folder would not survive more.
rehearse_suspends() {
	echo freezer >/sys/power/pm_test
	echo 0 >/sys/module/suspend/parameters/pm_test_delay
	echo 5000 >/sys/power/pm_freeze_timeout
	# The first freeze patches the kernel's code, which crashes QEMU while two CPUs run.
	mkdir -p /run/freezer
	mount -t cgroup -o freezer none /run/freezer 2>/dev/null || return 0
	echo 0 >/sys/devices/system/cpu/cpu1/online
	mkdir -p /run/freezer/empty && echo FROZEN >/run/freezer/empty/freezer.state
	echo 1 >/sys/devices/system/cpu/cpu1/online
}

written() { awk '{print $7}' "/sys/block/${VOLUME#/dev/}/stat"; }
written_beyond() { [ "$(written)" -gt "$1" ]; }
nobody_is_traced() { ! grep -qs '^TracerPid:.[1-9]' /proc/[0-9]*/status; }

suspend_under_writers() {
	rehearse_suspends
	make_ext4 /dev/sda 256M
	new_cache /dev/sda /dev/vda --cache-size 128MiB
	serve
	mount_fs $VOLUME
	truncate -s 8M $FS/direct
	blocks churn -size 8 -until /run/enough $FS/direct &
	local direct=$!
	until [ -e /run/enough ]; do noise 1 4 >$FS/buffered && noise 2 1 | dd of=$FS/synced bs=64k oflag=sync status=none; done &
	local buffered=$!
	fio --name=async --filename=$FS/async --size=8M --rw=randwrite --direct=1 --ioengine=libaio --iodepth=32 --time_based --runtime=1h >/dev/null &
	local async=$!
	sleep infinity &
	local stopped=$!
	kill -STOP $stopped
	await test -s $FS/async

	by_shell() { echo freeze >/sys/power/state; }
	by_program() { echo freeze | dd of=/sys/power/state status=none; }
	# As systemd does: other processes are needed between the open and the write.
	after_hooks() { { sync $FS/buffered && echo freeze >&3; } 3>/sys/power/state; }
	for way in by_shell by_program after_hooks; do
		await written_beyond $(($(written) + 4096))
		$way
	done
	grep -q freeze /sys/power/state
	await nobody_is_traced
	grep -q '^State:.T' /proc/$stopped/status

	touch /run/enough && kill $async && kill -KILL $stopped
	wait $direct && wait $buffered && rm /run/enough
	wait $async $stopped 2>/dev/null || true
	same "$(cksum <$FS/buffered)" "$(noise 1 4 | cksum)"
	umount $FS
	stop
	sound /dev/sda
}

two_partitions() { printf 'size=16M\nsize=16M\n' | sfdisk -q /dev/sda; }
no_partitions() { wipefs -aq /dev/sda1 /dev/sda2 && wipefs -aq /dev/sda; }

# Each holder runs until it is killed, and says when it holds the device.
loop_on_partition() { losetup /dev/loop0 ${VOLUME}p1 && trap 'losetup -d /dev/loop0; kill $!' TERM && echo held && { sleep infinity & wait; }; }
swap_on_partition() { mkswap -q ${VOLUME}p2 && swapon ${VOLUME}p2 && trap 'swapoff ${VOLUME}p2; kill $!' TERM && echo held && { sleep infinity & wait; }; }
in_other_namespaces() { exec unshare -m sh -c "mount -o ro ${VOLUME}p1 $FS && echo held && exec sleep infinity"; }
in_flight() { exec blocks hide $VOLUME; }
in_flight_on_partition() { exec blocks hide ${VOLUME}p1; }
# The loop device's path leads nowhere.
loop_on_lost_node() {
	cp -a $VOLUME /dev/other && losetup /dev/loop0 /dev/other && rm /dev/other
	trap 'losetup -d /dev/loop0; kill $!' TERM && echo held && { sleep infinity & wait; }
}

holders() {
	modprobe loop && mkdir -p $FS
	two_partitions && make_ext4 /dev/sda1 -J size=4 -N 64
	new_cache /dev/sda /dev/vda --cache-size 32MiB
	serve
	await test -b ${VOLUME}p2
	local instance
	instance=$(cat /sys/block/ublkb0/diskseq)
	for holder in loop_on_partition swap_on_partition in_other_namespaces in_flight_on_partition loop_on_lost_node in_flight; do
		: >/run/held
		$holder >/run/held &
		await test -s /run/held
		refuses 'in use' sc detach --abandon
		[ $holder = in_flight ] || { kill $! && wait $! || true; }
	done
	local last=$!
	stop
	refuses 'in use' sc detach
	same "$(cat /sys/block/ublkb0/diskseq)" "$instance"
	kill $last && wait $last || true
	await quietly sc detach
	await test ! -e $VOLUME
	no_partitions
}

# pkg/ublk refuses by itself, for one who opens the device after the daemon has looked.
late_opener() {
	loop /dev/vda >/run/loop.log 2>&1 &
	DAEMON=$!
	await grep -q serving /run/loop.log
	exec 3<$VOLUME
	kill -TERM $DAEMON
	await grep -q 'in use' /run/loop.log
	head -c 4096 <&3 >/dev/null
	exec 3<&-
	stop
}

ready_with_partitions_despite_strays() {
	two_partitions
	new_cache /dev/sda /dev/vda --cache-size 32MiB
	for name in ublkc0 ublkb0 ublkb0p1; do echo $name >/dev/$name; done
	ssdcached --state-dir $STATE serve --listen off 2> >(while read -r line; do
		[[ $line != *msg=ready* ]] || echo /dev/ublkb0p? >/run/at-ready
		echo "$line" >>"$WORK/daemon.$SCENARIO"
	done) &
	DAEMON=$!
	await test -s /run/at-ready
	same "$(cat /run/at-ready)" "${VOLUME}p1 ${VOLUME}p2"
	test -b $VOLUME -a -b ${VOLUME}p1
	same "$(cat /dev/ssdcached-strays/ublkb0-*)" ublkb0
	sc status | grep strays/ublkb0-
	{ sc doctor || true; } | grep strays/ublkb0-
	same "$(cat /sys/block/sda/device/timeout)" 120
	stop
	rm -r /dev/ssdcached-strays /run/at-ready
	no_partitions
}

# scsi_disk PARAMETER... adds an emulated SAS drive, and sets DISK.
scsi_disk() {
	modprobe scsi_debug "$@"
	await compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*/queue' >/run/found
	DISK=/dev/$(basename "$(dirname "$(cat /run/found)")")
	await test -b "$DISK"
}

shapes() {
	scsi_disk dev_size_mb=16 physblk_exp=3 opt_xferlen_exp=7 opt_blks=512
	new_cache "$DISK" /dev/vda --cache-size 32MiB
	hints() { cat /sys/block/ublkb0/queue/{physical_block_size,minimum_io_size,optimal_io_size} | xargs; }
	serve
	same "$(hints)" "4096 65536 262144"
	stop
	await modprobe -r scsi_debug

	scsi_disk dev_size_mb=64 zbc=managed zone_size_mb=4
	refuses host-managed new_cache "$DISK" /dev/vda
	new_cache /dev/sda /dev/vda --cache-size 32MiB
	refuses host-managed sc attach "$DISK"
	modprobe dm-mod && dm zones "0 131072 linear $DISK 0"
	refuses host-managed sc attach /dev/mapper/zones
	dm_remove zones
	refuses host-managed ssdcached --state-dir /run/other init --backing /dev/sda --cache "$DISK"
	await modprobe -r scsi_debug
}
