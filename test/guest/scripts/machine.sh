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
