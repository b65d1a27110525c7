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
