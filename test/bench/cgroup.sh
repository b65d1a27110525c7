# Source this inside the guest, to run file workloads in memory cgroups.
cgroups=/sys/fs/cgroup
mkfifo /run/silent

# The first memory cgroup makes the kernel patch its own code, which QEMU 7.2 gets wrong with a second CPU running.
echo 0 >/sys/devices/system/cpu/cpu1/online
mount -t cgroup2 none $cgroups
echo +memory >$cgroups/cgroup.subtree_control
mkdir $cgroups/first
echo 1 >/sys/devices/system/cpu/cpu1/online

# The paper's machine had 4 GB, and the data is scaled by 1/32.
make_cgroup() { mkdir "$cgroups/$1" && echo 128M >"$cgroups/$1/memory.high"; }

enter_cgroup() { echo $BASHPID >"$cgroups/$1/cgroup.procs"; }

freeze() { echo "$2" >"$cgroups/$1/cgroup.freeze"; }

# let_run NAME TENTHS waits for tenths of a second.
# Linux 6.12 throttles a cgroup's writers by a count of dirty pages that it refreshes only every 2 s, or when it is read.
# Left alone, they would wait for much of each job with nothing to write, whatever the stack.
let_run() {
	local tenth
	for ((tenth = 0; tenth < $2; tenth++)); do
		read -rt 0.1 <>/run/silent || true # a sleep that starts no process
		read -r _ <"$cgroups/$1/memory.stat"
	done
}
