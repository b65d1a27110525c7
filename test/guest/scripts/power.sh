# Power cuts. Each function is one boot, with disks that lose what was not flushed.

DATA_MIB=48 # three times the cache

first_cut() {
	make_ext4 /dev/sda 128M
	mount_fs /dev/sda
	fallocate -l ${DATA_MIB}M $FS/data
	umount $FS
	new_cache /dev/sda /dev/vda --cache-size 16MiB
	serve
	write_until_cut
}

next_cut() {
	recover
	write_until_cut
}

after_cuts() {
	recover
	stop
	sound /dev/sda
	mount_fs /dev/sda
	audit
	umount $FS
}

recover() {
	mount_state
	sc check
	serve
	replay $VOLUME
	sound $VOLUME
	mount_fs $VOLUME
	audit
	umount $FS
}

audit() {
	blocks audit -size $DATA_MIB -ledger "$WORK/ledger" $FS/data
	local name found
	while read -r name; do read -r found <"$FS/$name"; same "$found" "$name"; done <"$WORK/synced"
}

# Blocks are overwritten and files made, and what has been flushed is noted on the host.
write_until_cut() {
	local writer maker
	mount_fs $VOLUME
	blocks churn -size $DATA_MIB -ledger "$WORK/ledger" $FS/data &
	writer=$!
	while name=file.$SRANDOM; do
		echo $name >$FS/$name
		sync $FS/$name $FS
		echo $name >>"$WORK/synced"
	done &
	maker=$!
	await busy_for $((DATA_MIB / 3 + SRANDOM % 8))
	test -s "$WORK/synced"
	kill -0 $writer
	kill -0 $maker
	cut_power
}

busy_for() { [ "$(awk '{print $7}' /sys/block/ublkb0/stat)" -gt $(($1 * 2048)) ]; }

sleep_then_write() {
	mount_state
	serve --idle 3s --max-spin-ups 0
	mount_fs $VOLUME
	mkdir $FS/kept
	noise 1 4 >$FS/kept/large
	echo small >$FS/kept/small
	fingerprint $FS/kept >"$WORK/kept"
	sync
	await_asleep
	noise 2 2 | dd of=$FS/kept/large conv=notrunc status=none
	rm $FS/kept/small
	sync
	asleep || { sc wakes && fail "the disk woke"; }
	cut_power
}

without_the_ssd() {
	replay /dev/sda
	sound /dev/sda
	mount_fs /dev/sda
	fingerprint $FS/kept | diff - "$WORK/kept"
	audit
	umount $FS
}
