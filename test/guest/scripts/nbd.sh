# Plain `serve` on a kernel without ublk.

VOLUME=/dev/nbd0

# forbid MODULE... makes the kernel look as if it lacked just those.
forbid() {
	mkdir -p /etc/modprobe.d
	for module; do
		[ ! -e /sys/module/$module ] || rmmod $module
		echo "install $module /bin/false"
	done >/etc/modprobe.d/forbidden.conf
}

starts() { grep -c ready "$WORK/daemon.$SCENARIO" 2>/dev/null || true; }

serve() {
	local before
	before=$(starts)
	start_daemon --listen off "$@"
	await ready_since "${before:-0}"
	kill -0 $DAEMON
}

ready_since() { gone $DAEMON || [ "$(starts)" -gt "$1" ] 2>/dev/null; }

device() { sc status --json | sed -n 's/.*"device": "\(.*\)".*/\1/p'; }

attached() { [ -e "/sys/block/$1/pid" ]; }

in_flight() { [ "$(tr -d ' ' </sys/block/nbd0/inflight)" != 00 ]; }

clean() { sc status --json | grep '"dirty_bytes": 0,' >/dev/null; }

no_errors() { ! dmesg | grep 'I/O error, dev nbd'; }

# hold_unseen DEVICE keeps a device open with no descriptor: that is on its way through a socket.
hold_unseen() {
	exec python3 -Suc 'import _socket as s, posix, sys, time
pair, fd = s.socketpair(), posix.open(sys.argv[1], 0)
pair[0].sendmsg([b"x"], [(s.SOL_SOCKET, s.SCM_RIGHTS, fd.to_bytes(4, sys.byteorder))])
posix.close(fd); print("held"); time.sleep(600)' "$1"
}

# hang_up ends the daemon's connection to the kernel, which is known by its large buffer.
hang_up() {
	python3 -Sc 'import _socket as s, ctypes, os, sys
pid = int(sys.argv[1])
for fd in os.listdir(f"/proc/{pid}/fd"):
	try: copy = s.socket(fileno=ctypes.CDLL(None).syscall(438, os.pidfd_open(pid), int(fd), 0)) # pidfd_getfd
	except (OSError, ValueError): continue
	if copy.family == s.AF_UNIX and copy.getsockopt(s.SOL_SOCKET, s.SO_SNDBUF) > 1 << 20: copy.shutdown(s.SHUT_RDWR)' $DAEMON
}

# slow_cache makes a cache for a disk that can be held still, as one that spins up.
slow_cache() {
	noise 1 1 | dd of=/dev/sda bs=1M seek=512 oflag=direct iflag=fullblock status=none
	dm slow "0 2097152 linear /dev/sda 0"
	new_cache /dev/mapper/slow /dev/vda --cache-size 64MiB
}

# begin_miss holds the disk still, and starts a read of what slow_cache wrote.
begin_miss() {
	dmsetup suspend --noudevsync --nolockfs slow
	same "$(dd if=$VOLUME bs=1M skip=512 count=1 iflag=direct status=none | cksum)" "$(noise 1 1 | cksum)" &
	READER=$!
	await in_flight
}

nbd_restarts() {
	forbid ublk_drv
	dmesg -C
	slow_cache
	serve
	same "$(device)" $VOLUME
	same "$(cat /sys/block/nbd0/queue/{write_cache,fua})" $'write back\n1'
	grep -qF '[none]' /sys/block/nbd0/queue/scheduler

	# A request that the kernel had sent is sent again.
	begin_miss
	kill -KILL $DAEMON
	dmsetup resume --noudevsync slow
	wait $DAEMON || true
	kill -0 $READER
	serve
	local resumed=$SECONDS
	wait $READER
	[ $((SECONDS - resumed)) -lt 15 ] || fail "the read went on only after $((SECONDS - resumed)) s"

	make_ext4 $VOLUME 128M
	mount_fs $VOLUME
	truncate -s 8M $FS/file
	blocks churn -size 8 -until /run/enough $FS/file &
	local writer=$!
	for signal in $(sized KILL 'KILL USR2 TERM KILL KILL USR2 KILL'); do
		await in_flight
		kill -$signal $DAEMON
		wait $DAEMON || [ $signal = KILL ]
		serve
		touch $FS/$signal && sync $FS/$signal
	done
	touch /run/enough
	wait $writer
	noise 2 4 >$FS/last && sync $FS/last

	crash
	refuses 'still in use' sc detach
	forbid
	modprobe -q ublk_drv || true
	serve
	same "$(device)" $VOLUME
	fstrim $FS
	umount $FS
	await clean
	stop
	! attached nbd0 || fail "the device was left behind"
	no_errors
	dm_remove slow
	blockdev --flushbufs /dev/sda
	sound /dev/sda
	mount_fs -o ro /dev/sda
	same "$(cksum <$FS/last)" "$(noise 2 4 | cksum)"
	umount $FS
}

# Another program's device is left alone, and ours stays for a user that /proc does not show.
nbd_neighbours() {
	forbid ublk_drv
	modprobe -a nbd loop
	nbdkit -U /run/other.sock -P /run/other.pid memory 1M
	await quietly nbd-client -unix /run/other.sock /dev/nbd0
	local disk
	disk=$(losetup -f --show --sector-size 4096 --sizelimit 256M /dev/sda)
	echo ',64M' | sfdisk -q --wipe always --no-reread --no-tell-kernel $disk
	new_cache $disk /dev/vda --cache-size 32MiB
	serve
	test -b /dev/nbd1p1
	same "$(device) $(readlink /dev/ssdcached/*) $(blockdev --getss /dev/nbd1)" "/dev/nbd1 ../nbd1 4096"
	same "$(blockdev --getsize64 /dev/nbd0)" 1048576
	nbd-client -d /dev/nbd0
	kill "$(cat /run/other.pid)"

	hold_unseen /dev/nbd1p1 >held &
	local holder=$!
	await test -s held
	stop
	attached nbd1
	refuses 'still in use' sc detach
	serve
	same "$(device)" /dev/nbd1
	kill $holder
	wait $holder || true
	stop
	! attached nbd1 || fail "the device was left behind"
	test ! -e /dev/nbd1p1

	serve
	same "$(device)" /dev/nbd1
	crash
	sc detach
	! attached nbd1 || fail "the device was left behind"
	losetup -d $disk
}

# Both waits outlast the kernel's usual 30 seconds.
nbd_long_waits() {
	forbid ublk_drv
	dmesg -C
	slow_cache
	serve
	begin_miss
	sleep 35
	dmsetup resume --noudevsync slow
	wait $READER
	crash
	noise 3 1 | dd of=$VOLUME bs=1M oflag=direct iflag=fullblock status=none &
	local writer=$!
	sleep 35
	serve
	wait $writer
	stop
	no_errors
	dm_remove slow
	same "$(dd if=/dev/sda bs=1M count=1 iflag=direct status=none | cksum)" "$(noise 3 1 | cksum)"
}

nbd_hang_ups() {
	forbid ublk_drv
	dmesg -C
	new_cache /dev/sda /dev/vda --cache-size 32MiB
	serve
	rm -f /run/enough
	blocks churn -size 8 -depth 32 -until /run/enough $VOLUME &
	local writer=$!
	await in_flight
	hang_up
	await grep -q 'made anew' "$WORK/daemon.$SCENARIO"
	touch /run/enough
	wait $writer
	stop
	no_errors
}

nbd_links() {
	forbid ublk_drv
	cp ./*.rules /lib/udev/rules.d
	rm -f /lib/udev/rules.d/*-hdparm.rules
	echo 'ACTION=="add", ENV{SSDCACHED_NAME}=="?*", RUN+="/bin/touch /run/added.$kernel"' >/lib/udev/rules.d/99-added.rules
	/lib/systemd/systemd-udevd --daemon 2>/dev/null
	echo ',64M' | sfdisk -q --wipe always /dev/sda
	udevadm settle
	make_ext4 -L films /dev/sda1
	udevadm settle
	new_cache /dev/sda /dev/vda --cache-size 32MiB --name media
	serve
	udevadm settle
	same "$(readlink -f /dev/ssdcached/media{,-part1} /dev/disk/by-label/films | xargs)" "/dev/nbd0 /dev/nbd0p1 /dev/nbd0p1"
	udevadm info /dev/nbd0p1 | grep SYSTEMD_WANTS=ssdcached-volume@nbd0p1.target
	test -e /run/added.nbd0
	stop
	udevadm settle
	test ! -e /dev/ssdcached/media -a ! -e /dev/ssdcached/media-part1 -a ! -e /dev/disk/by-label/films
	sc detach
	udevadm control --exit
}

nbd_private_mount() {
	forbid ublk_drv
	make_ext4 /dev/sda 64M
	new_cache /dev/sda /dev/vda --cache-size 32MiB
	serve
	mkdir -p $FS
	unshare -m sh -ec "mount $VOLUME $FS; echo a >$FS/a; sync; sleep 4; echo b >$FS/b; umount $FS"
	await clean
	stop
}

nbd_refusals() {
	new_cache /dev/sda /dev/vda --cache-size 32MiB
	forbid ublk_drv nbd
	refuses 'modprobe nbd' sc serve --listen off
	forbid ublk_drv
	serve
	refuses 'its own volume' sc attach --backing $VOLUME

	# A device that is disconnected by hand keeps its label while it is open, and is not taken over.
	exec 7<$VOLUME
	nbd-client -d $VOLUME
	! wait $DAEMON || fail "the daemon did not report the loss"
	serve 7<&-
	same "$(device)" /dev/nbd1
	exec 7<&-

	# A mount that waits is failed only by a command that gives up.
	make_ext4 /dev/nbd1 64M
	mount_fs /dev/nbd1
	crash
	refuses 'still in use' sc serve --listen off --nbd /run/nbd.sock
	sc detach --abandon
	umount $FS
	await eval '! attached nbd1'
}
