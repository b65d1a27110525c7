# turns.sh STACK BIN: in the guest, webserver on ssdcached and on dm-cache in short turns, so that the host's drift
# falls on both alike. Each has half of the disk, which holds a filesystem with the files, and half of the SSD.
# Writes "name figure" lines to the file `results`.
set -e
. "$RIG/stacks"
. "$(dirname "$0")/cgroup.sh"
turns=160 gib=$((1 << 21)) # in sectors
cp "$2/workload" /run/workload

for half in 0 1; do
	addpart /dev/sda $((half + 1)) $((half * 4 * gib)) $((4 * gib))
	addpart /dev/vda $((half + 1)) $((half * 3 * gib)) $((3 * gib))
done
modprobe -a ublk_drv dm-cache dm-cache-smq
mkdir -p /mnt/{state,ssdcached,dm-cache}
mkfs.ext4 -q /dev/vdb
mount /dev/vdb /mnt/state
"$2/ssdcached" init --backing /dev/sda1 --cache /dev/vda1 --state-dir /mnt/state
"$2/ssdcached" serve --state-dir /mnt/state >daemon.log 2>&1 &
daemon=$!
wait_for /dev/ublkb0
mount -o noatime /dev/ublkb0 /mnt/ssdcached
dm meta "0 32768 linear /dev/vda2 0"
dm data "0 $((3 * gib - 32768)) linear /dev/vda2 32768"
dm cached "0 $((4 * gib)) cache /dev/mapper/meta /dev/mapper/data /dev/sda2 128 2 metadata2 writeback smq 0"
# Neither may work in the other's turn. The daemon can be stopped; dm-cache has to be told not to write back.
dmsetup message cached 0 migration_threshold 0
mount -o noatime /dev/mapper/cached /mnt/dm-cache

declare -A worker loops micros
for stack in ssdcached dm-cache; do
	make_cgroup $stack
	(enter_cgroup $stack && exec /run/workload run webserver /mnt/$stack 1h 1s) &
	worker[$stack]=$!
done
let_run ssdcached 200
freeze ssdcached 1
freeze dm-cache 1

# tally STACK SIGN: webserver writes once in each loop.
tally() {
	while read -r name count; do
		[ "$name" != syscw: ] || loops[$1]=$((${loops[$1]:-0} $2 count))
	done <"/proc/${worker[$1]}/io"
	micros[$1]=$((${micros[$1]:-0} $2 ${EPOCHREALTIME/./}))
}

take_turn() {
	tally "$1" -
	freeze "$1" 0
	let_run "$1" 9
	freeze "$1" 1
	tally "$1" +
}

for ((turn = 0; turn < turns; turn++)); do
	take_turn ssdcached
	kill -STOP $daemon
	take_turn dm-cache
	kill -CONT $daemon
done

rate() { echo $((31 * 1000000 * ${loops[$1]} / ${micros[$1]})); } # a loop is 31 operations
printf '%s %s\n' ours "$(rate ssdcached)" dm-cache "$(rate dm-cache)" per-mille $((1000 * $(rate ssdcached) / $(rate dm-cache))) >results
