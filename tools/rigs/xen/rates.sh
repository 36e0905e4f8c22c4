# shellcheck shell=dash
# For tools/bench: the guest reads one image through us and through blkback, by turns.

read -r rounds seconds </etc/rates
dd if=/dev/urandom of=rates.img bs=1M count=64 iflag=fullblock status=none
attach_to_blkback rates.img xvdc
attach xvdb rates.img --read-only
guest "present xvdb; present xvdc"
for device in xvdb xvdc; do
  guest "[ \$(head -c 65536 /dev/$device | sum) = $(head -c 65536 rates.img | sum) ]"
done

# measure DEVICE NAME
measure() {
  guest "echo sample \$(fio --name bench --filename /dev/$1 --thread --readonly --rw randread --bs 4k --iodepth 32
    --ioengine libaio --direct 1 --norandommap --gtod_reduce 1 --time_based --runtime $seconds --minimal |
    cut -d ';' -f 8) $2"
}

for _ in $(seq "$rounds"); do
  measure xvdb vio-bridge
  measure xvdc "blkback on a loop device"
done
