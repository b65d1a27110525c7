# files.sh STACK BIN: in the guest, the four file workloads on a disk that already holds their files.
# Appends "job operations-a-second" to the file `results`.
set -e
. "$RIG/stacks"
. "$(dirname "$0")/cgroup.sh"
SSDCACHED=$2/ssdcached
[ "$1" != ssdcached-ro ] || SSDCACHED_FLAGS='--mode read-only'
stack_up "${1%-ro}"
mkdir -p /mnt/fs && mount -o noatime "$DEV" /mnt/fs
cp "$2/workload" /run/workload

# Those that leave least to write back come first.
for job in oltp varmail webserver fileserver; do
	make_cgroup $job
	let_run $job 9000 &
	rate=$(enter_cgroup $job && exec /run/workload run "$job" /mnt/fs 8s 12s)
	kill $!
	echo "$job $rate" >>results
	[ $job = fileserver ] || { rm -f "/mnt/fs/$job/log"; sync; }
done
