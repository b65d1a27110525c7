# pressure.sh STACK BIN: in the guest, random writes over sixty times the cache, beside a reader of cached data.
# Appends "job figure" to the file `results`.
set -e
. "$RIG/stacks"
SSDCACHED=$2/ssdcached
stack_up "$1"
common=(--output-format=json --filename="$DEV" --direct=1 --ioengine=libaio --bs=4k --time_based --norandommap)
writes=(--name=writes --rw=randwrite --offset=64M --size=3840M --iodepth=16 --ramp_time=8 --runtime=25)
hits=(--name=hits --rw=randread --size=4M --iodepth=1 --rate_iops=500)
cpu_ns() { awk '{sum += $1} END {printf "%.0f", sum}' /proc/$DAEMON/task/*/schedstat; }
device_writes() { awk '{sum += $5 + $16} END {print sum}' /sys/block/{sda,vda}/stat; } # and flushes
p99() { jq '.jobs[] | select(.jobname == "hits") | .read.clat_ns.percentile["99.000000"] / 1000 | round' "$1"; }

if [ "$1" = hdd ]; then
	fio "${common[@]}" "${writes[@]}" >busy.json
else
	dd if="$DEV" of=/dev/null bs=4k count=1024 iflag=direct status=none
	until grep -q 'cmd 0xe0' ata.log; do sleep 1; done # the disk's standby
	sleep 10
	written=$(device_writes)
	for job in idle-cpu-first idle-cpu-second; do
		cpu=$(cpu_ns)
		sleep 60 # the longest timer
		echo "$job $((($(cpu_ns) - cpu) / 60000))" >>results
	done
	echo "idle-writes $(($(device_writes) - written))" >>results
	fio "${common[@]}" "${hits[@]}" --ramp_time=2 --runtime=15 >idle.json
	fio "${common[@]}" "${writes[@]}" "${hits[@]}" --ramp_time=8 --runtime=25 >busy.json
	echo "hit-p99-idle $(p99 idle.json)" >>results
	echo "hit-p99-busy $(p99 busy.json)" >>results
fi
echo "full-write $(jq '.jobs[0].write.iops' busy.json)" >>results
