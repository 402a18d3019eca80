# Runs in the guest. It writes checksummed files to a new ext4 file system
# without rest, obeys commands from the console meanwhile, and checks them all.

/bin/mke2fs -q -t ext4 /dev/vda
mount -t ext4 -o errors=remount-ro /dev/vda /mnt

# writer NAME DD_FLAGS: the checksum is taken in memory, before the disk sees the data.
writer() {
	mkdir /mnt/$1
	n=0
	while [ ! -e /tmp/stop ]; do
		n=$((n + 1))
		dd if=/dev/urandom of=/tmp/$1 bs=$((1000 + n * 7919 % 8000)) count=64 status=none
		sum=$(md5sum </tmp/$1)
		dd if=/tmp/$1 of=/mnt/$1/$n bs=64k $2 status=none
		echo "${sum%% *}  /mnt/$1/$n" >>/tmp/sums
	done
}

: >/tmp/sums
writer synced conv=fsync &
synced=$!
writer cached "" &
cached=$!
echo "guest: writing"

while read -r command; do
	case $command in
	progress)
		goal=$(($(grep -c synced /tmp/sums || true) + 20))
		while [ "$(grep -c synced /tmp/sums)" -lt $goal ]; do
			kill -0 $synced $cached
			usleep 100000
		done
		echo "guest: progressed"
		;;
	await-stall)
		# A write is in flight, and for a while none has completed.
		while :; do
			read -r _ _ _ _ before _ </sys/block/vda/stat
			read -r _ writing </sys/block/vda/inflight
			usleep 100000
			read -r _ _ _ _ after _ </sys/block/vda/stat
			[ "$writing" = 0 ] || [ "$before" != "$after" ] || break
		done
		echo "guest: stalled with writes in flight: $writing"
		;;
	stop)
		break
		;;
	esac
done

touch /tmp/stop
wait $synced
wait $cached
cp /tmp/sums /mnt/sums
umount /mnt
echo 3 >/proc/sys/vm/drop_caches
mount -t ext4 /dev/vda /mnt
cmp /tmp/sums /mnt/sums
md5sum -c -s /mnt/sums
umount /mnt
dmesg | sed 's/^/kernel: /'
echo "guest: files verified: $(wc -l </tmp/sums)"
