# files.sh STACK BIN: in the guest, the four file workloads on a disk that already holds their files.
# Appends "job operations-a-second" to the file `results`.
set -e
. "$RIG/stacks"
SSDCACHED=$2/ssdcached
[ "$1" != ssdcached-ro ] || SSDCACHED_FLAGS='--mode read-only'
stack_up "${1%-ro}"
mkdir -p /mnt/fs && mount -o noatime "$DEV" /mnt/fs
cp "$2/workload" /run/workload

# The paper's machine had 4 GB, and the data is scaled by 1/32.
mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
# Those that leave least to write back come first.
for job in oltp varmail webserver fileserver; do
	mkdir "/sys/fs/cgroup/$job"
	echo 128M >"/sys/fs/cgroup/$job/memory.high"
	rate=$(echo $BASHPID >"/sys/fs/cgroup/$job/cgroup.procs" && exec /run/workload run "$job" /mnt/fs 8s 12s)
	echo "$job $rate" >>results
	[ $job = fileserver ] || { rm -f "/mnt/fs/$job/log"; sync; }
done
