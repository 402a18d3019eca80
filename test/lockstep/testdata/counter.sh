# Keeps a counter in memory and on disk, and answers pings.
echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6 || true
ip address add 10.0.0.2/24 dev eth0
ip link set eth0 up
arp -s 10.0.0.1 02:00:00:00:00:01
echo "guest: booted"
count=0
while :; do
	count=$((count + 1))
	printf '%-511d\n' "$count" | dd of=/dev/vda bs=512 oflag=direct conv=fsync 2>/dev/null
	sleep 0.05
	if [ "$(dd if=/dev/vda bs=512 count=1 iflag=direct 2>/dev/null)" -ne "$count" ]; then
		echo "guest: DISAGREE"
	fi
	printf 'guest: count %08X\n' "$count"
done
