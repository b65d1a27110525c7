# The cache moves from /dev/vda to /dev/sdb, under a mounted filesystem that is being written and verified.

. "$(dirname "${BASH_SOURCE[0]}")/nbd.sh"

PATIENCE=480 # fio is slow to start on a busy host

figure() { sc status --json | jq -r "$1"; }

is_dirty() { [ "$(figure .dirty_bytes)" -gt 0 ]; }

rounds() { wc -l </run/rounds; }

# verify_in_rounds has fio write and check a file, with other bytes each time, until end_rounds.
verify_in_rounds() {
	: >/run/rounds
	rm -f /run/enough
	until [ -e /run/enough ]; do
		quietly fio --name=verify --filename=$FS/fio --size=4M --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --bsrange=4k-64k \
			--randseed="$(rounds)" --loops=4 --verify=xxhash --verify_fatal=1 --verify_state_save=0 --fsync=64
		echo >>/run/rounds
	done &
	ROUNDS=$!
}

past_round() { gone $ROUNDS || [ "$(rounds)" -gt "$1" ]; }
await_round() { await past_round "$(rounds)" && kill -0 $ROUNDS; }
end_rounds() { : >/run/enough && wait $ROUNDS; }

# mount_and_load leaves a file in the cache that the disk lacks.
mount_and_load() {
	mount_fs $VOLUME
	noise 1 8 >$FS/file
	sync
	verify_in_rounds
	await_round
}

replace_under_load() {
	local misses
	dd if=/dev/zero of=/dev/sdb bs=1M count=2 oflag=direct status=none
	await is_dirty
	sc replace-cache --cache /dev/sdb --cache-size 128MiB --json | tee /run/replaced
	jq -e '.copied_bytes >= 8 * 1024 * 1024 and .erased == ["/dev/vda"]' /run/replaced
	same "$(figure .cache.path)" /dev/sdb
	cmp -n 64M /dev/vda /dev/zero
	await_round
	misses=$(figure '.volumes[0].counters.read_misses')
	dd if=$FS/file iflag=direct bs=1M status=none | cmp - <(noise 1 8)
	# This is only shown, as the count takes in fio's misses and the file watcher's.
	echo "misses meanwhile: $(($(figure '.volumes[0].counters.read_misses') - misses))"

	# The next daemon finds the device that the old cache made, even if it is told of the old SSD.
	crash
	serve --cache /dev/vda
	await_round
	end_rounds
	umount $FS
	stop
	sound /dev/sda
	if dmesg | grep -E 'I/O error|EXT4-fs error'; then false; fi
}

upgrade_then_replace() {
	VOLUME=/dev/ublkb0
	make_ext4 /dev/sda 128M
	mount_state
	rm -rf ${STATE:?}/*
	ssdcached-old --state-dir $STATE init --backing /dev/sda --cache /dev/vda --cache-size 64MiB >/dev/null
	ssdcached-old --state-dir $STATE serve --listen off >>"$WORK/daemon.$SCENARIO" 2>&1 &
	DAEMON=$!
	await serving
	mount_and_load
	kill -USR2 $DAEMON
	wait $DAEMON
	serve
	await_round
	replace_under_load
}

replace_over_nbd() {
	forbid ublk_drv
	make_ext4 /dev/sda 128M
	new_cache /dev/sda /dev/vda --cache-size 64MiB
	serve
	mount_and_load
	replace_under_load
}
