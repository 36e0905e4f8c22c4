# shellcheck shell=dash disable=SC2154 # bridge.sh puts $rounds and $seconds before this.
# In the guest: each server in turn gives the same file in memory to fio, through the page cache.

device=/dev/ublkb0
mount -t tmpfs tmpfs /tmp
cd /tmp || exit
dd if=/dev/urandom of=image bs=1M count=64 iflag=fullblock status=none

# measure NAME
measure() {
  wait_until cmp -n 1048576 image $device
  fio --name bench --filename $device --thread --rw randread --bs 4k --iodepth 32 --ioengine io_uring --direct 1 \
    --norandommap --gtod_reduce 1 --time_based --runtime "$seconds" --minimal >result
  echo "sample $(cut -d ';' -f 8 result) $1"
}

for _ in $(seq "$rounds"); do
  vio-bridge ublk add image >/dev/null 2>&1 &
  measure vio-bridge
  kill $!
  wait $!
  for option in '' --zero-copy; do
    rublk add loop --quiet --number 0 --file /tmp/image --buffered-io $option
    measure "rublk loop${option:+, zero copy}"
    rublk del --number 0
  done
done
