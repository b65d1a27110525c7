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

# Linux 6.12 throttles a cgroup's writers by a count of dirty pages that it refreshes only every 2 s, or when it is read.
# Left alone, they would wait for much of each job with nothing to write, whatever the stack.
keep_counts_fresh() {
	while read -r _ <"$1/memory.stat"; do
		read -rt 0.1 <>/run/silent || true # a sleep that starts no process
	done
}
mkfifo /run/silent

# Those that leave least to write back come first.
for job in oltp varmail webserver fileserver; do
	mkdir "/sys/fs/cgroup/$job"
	echo 128M >"/sys/fs/cgroup/$job/memory.high"
	keep_counts_fresh "/sys/fs/cgroup/$job" &
	rate=$(echo $BASHPID >"/sys/fs/cgroup/$job/cgroup.procs" && exec /run/workload run "$job" /mnt/fs 8s 12s)
	kill $!
	echo "$job $rate" >>results
	[ $job = fileserver ] || { rm -f "/mnt/fs/$job/log"; sync; }
done
