#!/bin/bash
# run.sh SCRIPT FUNCTION...: run a script's functions in the guest, up to the first that fails.
# Each leaves output.NAME, daemon.NAME and, if it passed, passed.NAME with the seconds that it took.
. "$(dirname "$0")/lib.sh"
. "$1"
shift

# Programs start much faster from memory than from the host's folder.
mkdir -p /opt/bin && cp bin/* /opt/bin && PATH=/opt/bin:$PATH
modprobe ublk_drv

show_hang() {
	echo "$SCENARIO did not finish in time"
	busybox ps | grep -v '\[' # not the kernel's threads
	echo w >/proc/sysrq-trigger
}

for SCENARIO; do
	(
		set -Eeuo pipefail
		trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
		SECONDS=0
		"$SCENARIO"
		pass
	) >"output.$SCENARIO" 2>&1 &
	scenario=$!
	sleep "${PATIENCE:-$(sized 480 900)}" &
	timer=$!
	wait -n $scenario $timer
	kill $timer 2>/dev/null || show_hang
	if [ ! -e "passed.$SCENARIO" ]; then
		dmesg | sed "1,/smpboot: Booting Node/d" | tail -n 80
		exit 1
	fi
done
