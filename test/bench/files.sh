# files.sh STACK BIN SPANS JOB...: in the guest, file workloads on a disk that already holds their files.
# SPANS are the times that `workload run` takes. Appends "job operations-a-second" to the file `results`.
set -e
. "$RIG/stacks"

# The first memory cgroup makes the kernel patch its own code, which QEMU 7.2 gets wrong with a second CPU running.
echo 0 >/sys/devices/system/cpu/cpu1/online
mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/first
echo 1 >/sys/devices/system/cpu/cpu1/online

SSDCACHED=$2/ssdcached
[ "$1" != ssdcached-ro ] || SSDCACHED_FLAGS='--mode read-only'
stack_up "${1%-ro}"
mkdir -p /mnt/fs && mount -o noatime "$DEV" /mnt/fs
cp "$2/workload" /run/workload

# The paper's machine had 4 GB, and the data is scaled by 1/32.
memory=128M

# Linux 6.12 throttles a cgroup's writers by a count of dirty pages that it refreshes only every 2 s, or when it is read.
# Left alone, they would wait for much of each job with nothing to write, whatever the stack.
keep_counts_fresh() {
	while read -r _ <"$1/memory.stat"; do
		read -rt 0.1 <>/run/silent || true # a sleep that starts no process
	done
}
mkfifo /run/silent

for job in "${@:4}"; do
	mkdir "/sys/fs/cgroup/$job"
	echo $memory >"/sys/fs/cgroup/$job/memory.high"
	keep_counts_fresh "/sys/fs/cgroup/$job" &
	rates=$(echo $BASHPID >"/sys/fs/cgroup/$job/cgroup.procs" && exec /run/workload run "$job" /mnt/fs $3)
	kill $!
	echo "$rates" >>results
	[ "$job" = "${!#}" ] || { rm -f "/mnt/fs/$job/log"; sync; }
done
