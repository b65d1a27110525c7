# Helpers for the scenarios. A scenario ends at its first failing command, unless that stands before
# && or ||. If it passes it must leave nothing running or mounted but the state directory.

WORK=$PWD
STATE=/mnt/state
VOLUME=/dev/ublkb0
FS=/mnt/fs

fail() { echo "FAILED: $*" >&2 && return 1; }

pass() { echo $SECONDS >"$WORK/passed.$SCENARIO"; }

# sized SHORT LONG prints the one that this run calls for.
sized() { if [ -e "$WORK/soak" ]; then echo "$2"; else echo "$1"; fi; }

# mark NAME records the host's time, for counting the commands that a disk got.
mark() { : >"$WORK/mark.$1"; }

cut_power() { pass && : >"$WORK/cut" && sleep infinity; }

# await COMMAND... repeats a command until it succeeds, for up to two minutes.
await() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		[ $SECONDS -lt $deadline ] || { fail "gave up waiting for: $*"; return; }
		sleep 0.2
	done
}

# refuses PATTERN COMMAND... expects a command to fail, and to say why in words that match.
refuses() {
	local pattern=$1 said
	shift
	if said=$("$@" 2>&1); then fail "succeeded: $*: $said"; return; fi
	echo "$said"
	grep -Eqi -- "$pattern" <<<"$said" || fail "'$*' did not say /$pattern/"
}

# quietly COMMAND... shows a command's output only if it fails.
quietly() { local said && said=$("$@" 2>&1) || { echo "$said" && false; }; }

same() { [ "$1" = "$2" ] || fail "got '$1', want '$2'"; }

gone() { ! kill -0 "$1" 2>/dev/null; }

# dm NAME TABLE makes /dev/mapper/NAME, and dm_swap NAME TABLE changes what is behind it.
dm() { dmsetup create --noudevsync "$1" --table "$2" && dmsetup mknodes "$1"; }
dm_swap() { dmsetup load "$1" --table "$2" && dmsetup resume --noudevsync --nolockfs "$1"; }
dm_remove() { dmsetup remove --noudevsync --retry "$@" && dmsetup mknodes; }

# noise SEED MIB prints that many MiB, the same for the same seed and different in every sector.
noise() { blocks noise "$@"; }

# fingerprint DIR prints a checksum for each file.
fingerprint() { (cd "$1" && find . -type f ! -name .nilfs -exec cksum {} + | sort -k3); }

drop_caches() { sync && echo 3 >/proc/sys/vm/drop_caches; }

make_ext4() { mkfs.ext4 -qF -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 -N 4096 -J size=16 "$@"; }

mount_fs() { mkdir -p $FS && mount "$@" $FS; }

# sound DEVICE checks an ext filesystem and changes nothing. replay DEVICE first applies its journal, and nothing else.
sound() { quietly e2fsck -fn "$1"; }
replay() { e2fsck -p -E journal_only "$1" || [ $? = 1 ]; }

sc() { ssdcached --state-dir $STATE "$@"; }

# The state directory outlives a reboot.
mount_state() {
	mkdir -p $STATE
	mountpoint -q $STATE && return
	blkid /dev/vdb >/dev/null || make_ext4 /dev/vdb 128M
	mount /dev/vdb $STATE
}

# new_cache DISK SSD [INIT FLAG...] forgets the last cache and makes another.
new_cache() {
	mount_state
	rm -rf ${STATE:?}/* /run/ssdcached
	dd if=/dev/zero of="$2" bs=1M count=2 oflag=direct status=none
	sc init --backing "$1" --cache "$2" "${@:3}" >/dev/null
}

# start_daemon [FLAG...] sets DAEMON to the new daemon's pid, and serve also waits until it serves.
start_daemon() {
	ssdcached --state-dir $STATE serve "$@" >>"$WORK/daemon.$SCENARIO" 2>&1 &
	DAEMON=$!
}

serve() {
	start_daemon "$@"
	await serving
	kill -0 $DAEMON
}

serving() { gone $DAEMON || { [ -b $VOLUME ] && ls -l /proc/$DAEMON/fd 2>/dev/null | grep /dev/ublkc >/dev/null; }; }

stop() { kill -TERM $DAEMON && wait $DAEMON; }

crash() { kill -KILL $DAEMON && { wait $DAEMON 2>/dev/null || true; }; }

# asleep succeeds if every volume's disk is in standby.
asleep() { same "$(sc status --json | grep '"state":' | sort -u | tr -d ' ,')" '"state":"standby"' 2>/dev/null; }

await_asleep() { await asleep; }
