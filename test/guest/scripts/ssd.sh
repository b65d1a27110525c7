# What the daemon and other programs make of the cache device.

says() { sc status | grep -E "$1"; }

# wear_of PATTERN serves the cache until its status matches.
wear_of() {
	serve --idle never
	await says "$1"
	busybox wget -qO- http://127.0.0.1:9747/metrics | grep ^ssdcached_ssd_ | tee /run/metrics
	stop
}

wear() {
	local worn='SSD +/dev/nvme0n1: 0% of its rated writes used'
	modprobe -a nvme dm_mod
	await test -b /dev/nvme0n1
	printf ',32M\n,32M\n,\n' | quietly sfdisk /dev/nvme0n1
	await test -b /dev/nvme0n1p3

	new_cache /dev/sda /dev/nvme0n1p1
	wear_of "$worn"
	grep -x 'ssdcached_ssd_wear_ratio 0' /run/metrics
	grep -x 'ssdcached_ssd_warning 1' /run/metrics

	dm cache '0 65536 linear /dev/nvme0n1p2 0'
	new_cache /dev/sda /dev/mapper/cache
	wear_of 'PROBLEM.*reliability is degraded'
	dm_remove cache

	make_ext4 /dev/nvme0n1p3
	mount_fs /dev/nvme0n1p3
	new_cache /dev/sda $FS/cache --cache-size 32MiB
	wear_of "$worn"
	umount $FS

	new_cache /dev/sda /dev/sdc
	wear_of 'SSD +/dev/sdc: no warning'
	grep -x 'ssdcached_ssd_wear_ratio NaN' /run/metrics

	new_cache /dev/sda /dev/sdb --force
	echo 0 >/sys/block/sdb/queue/rotational
	mark on_a_disk
	serve --idle never
	sleep 2
	mark served
	same "$(sc status --json | sed -n '/"drives"/p')" ''
	stop
}

# at_a_terminal COMMAND answers its question with no.
at_a_terminal() { echo n | script -qec "$1" /dev/null; }

not_blank() {
	local before
	mkdir -p /dev/pts && mount -t devpts devpts /dev/pts
	cp ./*.rules /lib/udev/rules.d
	rm -f /lib/udev/rules.d/*-hdparm.rules
	/lib/systemd/systemd-udevd --daemon 2>/dev/null
	udevadm trigger --settle /dev/vda # as a boot does, so that udev watches it
	new_cache /dev/sda /dev/vda --cache-size 16MiB
	udevadm settle
	udevadm info /dev/vda | sed -n '/ID_FS\|UDISKS/p'
	same "$(lsblk -no FSTYPE,LABEL /dev/vda | xargs)" 'ssdcached_cache ssdcached'
	udevadm control --exit

	before=$(head -c 16M /dev/vda | cksum)
	refuses "labelled 'ssdcached'" at_a_terminal 'mkfs.ext4 /dev/vda'
	refuses 'existing filesystem' mkfs.xfs /dev/vda
	refuses 'existing filesystem' mkfs.btrfs /dev/vda
	refuses 'signature detected' pvcreate /dev/vda </dev/null
	refuses 'appears to contain' mdadm --create /dev/md0 --level 1 --raid-devices 2 /dev/vda missing </dev/null
	refuses 'unknown filesystem' mount_fs /dev/vda
	refuses 'wrong fs type' mount_fs -t ext4 /dev/vda
	refuses 'unsupported feature' e2fsck -y /dev/vda
	same "$(head -c 16M /dev/vda | cksum)" "$before"
}
