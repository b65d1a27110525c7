# Disks that grow while they are served.

MIB=2048 # sectors

# serve also works for a kernel without ublk.
serve() {
	: >"$WORK/daemon.$SCENARIO"
	start_daemon --listen off
	await grep -q ready "$WORK/daemon.$SCENARIO"
}

device_has() { [ "$(cat "/sys/block/${VOLUME#/dev/}/size")" = "$1" ]; }

volume_has() { sc status --json | grep "\"size_bytes\": $(($1 * 512))," >/dev/null; }

says() { { sc status || true; } | grep -- "$1" >/dev/null; }

resizes_ublk() { printf '6.16\n%s\n' "$(uname -r)" | sort -VC; }

# extend_mounted LIVE extends a device-mapper disk, as lvextend does, under a filesystem that is being written.
extend_mounted() {
	local old=$((64 * MIB + 3)) new=$((128 * MIB))
	dm lv "0 $old linear /dev/sda 0"
	new_cache /dev/mapper/lv /dev/vda --cache-size 64MiB
	serve
	make_ext4 -b 4096 $VOLUME
	mount_fs $VOLUME
	truncate -s 4M $FS/file
	blocks churn -size 4 -until /run/enough $FS/file &
	local writer=$!
	dm_swap lv "0 $new linear /dev/sda 0"
	if $1; then await device_has $new; else await says 'keeps its old size'; fi

	kill -USR2 $DAEMON && wait $DAEMON
	serve
	touch /run/enough && wait $writer && rm /run/enough
	if ! $1; then
		device_has $old
		await says 'keeps its old size'
		umount $FS
		stop
		serve
		mount_fs $VOLUME
	fi
	device_has $new
	if says 'old size'; then fail "status still tells of the old size"; fi
	resize2fs $VOLUME
	fallocate -l 52M $FS/filler # more than the old size had room for
	noise 1 4 >$FS/large
	umount $FS
	stop

	sound /dev/mapper/lv
	mount_fs -o ro /dev/mapper/lv
	same "$(cksum <$FS/large)" "$(noise 1 4 | cksum)"
	umount $FS
	dm_remove lv
	wipefs -aq /dev/sda
}

grows_mounted() {
	if resizes_ublk; then extend_mounted true; else extend_mounted false; fi
}

grows_without_ublk() {
	VOLUME=/dev/nbd0
	rmmod ublk_drv
	mkdir -p /etc/modprobe.d && echo "install ublk_drv /bin/false" >/etc/modprobe.d/forbidden.conf
	extend_mounted true
	rm /etc/modprobe.d/forbidden.conf && modprobe ublk_drv
}

# follows DISK SECTORS COMMAND... has a command grow a disk that lacks some data.
follows() {
	new_cache "$1" /dev/vda --cache-size 64MiB
	serve
	noise 2 1 | dd of=$VOLUME bs=1M seek=4 oflag=direct iflag=fullblock status=none
	"${@:3}"
	await volume_has "$2"
	stop
	same "$(dd if="$1" bs=1M skip=4 count=1 iflag=direct status=none | cksum)" "$(noise 2 1 | cksum)"
}

grow_loop() { truncate -s 32M /run/image && losetup -c "$1"; }

grows_below() {
	modprobe -a loop raid1
	truncate -s 16M /run/image
	local loop
	loop=$(losetup -f --show /run/image)
	follows "$loop" $((32 * MIB)) grow_loop "$loop"
	losetup -d "$loop" && rm /run/image

	echo ",$((64 * MIB))" | sfdisk -q /dev/sda
	follows /dev/sda1 $((96 * MIB)) resizepart /dev/sda 1 $((96 * MIB))

	mdadm -q --create /dev/md0 --run --force --level 1 --raid-devices 1 --size 16M --assume-clean /dev/sda1
	follows /dev/md0 $((32 * MIB)) mdadm --grow /dev/md0 --size 32M --assume-clean
	mdadm --stop /dev/md0
	wipefs -aq /dev/sda1 /dev/sda
}
