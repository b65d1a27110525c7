# Scans of a SATA disk on which device mapper has made some places fail and others slow.

BAD=/dev/mapper/bad
BAD_SECTORS=131072

# bad_table prints a table for the start of /dev/sda, given rising "FIRST COUNT error|slow" triples.
bad_table() {
	local at=0
	while [ $# -gt 0 ]; do
		echo "$at $(($1 - at)) linear /dev/sda $at"
		if [ "$3" = error ]; then echo "$1 $2 error"; else echo "$1 $2 delay /dev/sda $1 100"; fi
		at=$(($1 + $2))
		shift 3
	done
	echo "$at $((BAD_SECTORS - at)) linear /dev/sda $at"
}

make_bad() {
	modprobe dm-delay
	bad_table "$@" | dmsetup create --noudevsync --uuid scan-test bad
	dmsetup mknodes bad
}

change_bad() { bad_table "$@" | dmsetup load bad && dmsetup resume --noudevsync --nolockfs bad; }

places() { jq -r '[.places[] | "\(.offset / 512) \(.length / 512) \(.kind)"] | join(", ")' "$1"; }

bad_places() {
	mount_state
	make_bad 4099 1 error 20480 8 slow 65528 24 error 100000 16 slow
	mark before
	sc scan $BAD --for 50ms --json >/run/first.json 2>/dev/null || true
	same "$(jq .complete /run/first.json)" false
	if sc scan $BAD --json >/run/second.json; then fail "the exit status hides bad sectors"; fi
	mark after
	same "$(jq -c '[.complete, .started]' /run/second.json)" "$(jq -c '[true, .started]' /run/first.json)"
	same "$(places /run/second.json)" "4099 1 unreadable, 20480 8 slow, 65528 24 unreadable, 100000 16 slow"
	refuses 'Data is at risk' sc scan $BAD --last
	dm_remove bad
}

metric() { busybox wget -qO- http://127.0.0.1:9111/metrics | awk -v name="ssdcached_disk_$1{" 'index($1, name) == 1 {print $2}'; }

# A block goes bad after the cache has read it.
rescue() {
	make_bad 100000 8 error
	dd if=/dev/urandom of=$BAD bs=4k seek=5000 count=1 oflag=direct status=none
	new_cache $BAD /dev/vda --cache-size 64M
	serve --listen 127.0.0.1:9111 --idle never
	dd if=$VOLUME of=/run/good bs=4k skip=5000 count=1 iflag=direct status=none
	change_bad 40000 8 error 100000 8 error
	dd if=/dev/zero of=/dev/sda bs=4k seek=5000 count=1 oflag=direct conv=fsync status=none

	mark served
	refuses 'scan --rewrite' sc scan $VOLUME
	mark scanned
	same "$(metric unreadable_sectors)" 16
	refuses 'Input/output' dd if=$VOLUME of=/dev/null bs=4k skip=12500 count=1 iflag=direct
	[ "$(metric failed_reads_total)" -gt 0 ]

	change_bad 100000 8 error # as a drive would on the write
	if sc scan $BAD --rewrite --json >/run/after.json; then fail "the exit status hides the lost block"; fi
	same "$(places /run/after.json)" "100000 8 unreadable"
	dd if=/dev/sda bs=4k skip=5000 count=1 iflag=direct status=none | cmp - /run/good
	stop
	dm_remove bad
}
