# shellcheck shell=dash
# The guest: it runs each line that dom0 sends to its console, and answers with the status.

# shellcheck source=tools/rigs/xen/checks.sh
. /etc/checks.sh

# The second processor is online only where it is needed: under emulation, the two spend most of
# their time waiting for each other.
on_two_processors() {
  echo 1 >/sys/devices/system/cpu/cpu1/online
  "$@"
  echo 0 >/sys/devices/system/cpu/cpu1/online
}

load_blkfront() { on_two_processors insmod /modules/xen-blkfront.ko "$@"; }

present() { wait_until test -b "/dev/$1"; }
absent() { wait_until test ! -e "/dev/$1"; }

# verified_io DEVICE FIO_OPTION...: random writes from both processors, read back and checked.
verified_io() {
  local device="$1"
  shift
  on_two_processors says "fio --name=job --filename=/dev/$device --thread --numjobs=2 --cpus_allowed=0,1 \
    --cpus_allowed_policy=split --offset_increment=8m --size=8m --io_size=2m --ioengine=libaio --direct=1 \
    --rw=randwrite --iodepth=48 --bsrange=512-128k --verify=crc32c --verify_fatal=1 \
    --verify_state_save=0 --group_reporting --eta=never $*" 'err= 0' READ: WRITE:
}

# Makes a file system with a copy of the noise, and reads that back after mounting it again.
file_system() {
  mkfs.ext4 -qF "/dev/$1"
  mount -t ext4 "/dev/$1" /mnt
  cp noise /mnt/file
  umount /mnt
  reads_file_system "$1"
}

reads_file_system() {
  mount -t ext4 -o ro "/dev/$1" /mnt
  cmp noise /mnt/file
  umount /mnt
}

# Writes 2 MiB at 16 MiB, in the largest requests that the driver makes, and reads them back.
large_transfers() {
  local queue="/sys/block/$1/queue"
  cat "$queue/max_hw_sectors_kb" >"$queue/max_sectors_kb"
  dd if=noise of="/dev/$1" bs=2M seek=8 oflag=direct status=none
  dd if="/dev/$1" bs=2M skip=8 count=1 iflag=direct status=none | cmp - noise
}

# Writes and checks 256 KiB again and again, until the file "enough" exists. Each round adds a
# line to "rounds-DEVICE".
keep_busy() {
  local round=0
  until [ -e enough ]; do
    round=$((round + 1))
    dd if=noise of="noise-$1" bs=256k skip=$((round % 8)) count=1 status=none
    dd if="noise-$1" of="/dev/$1" bs=8k oflag=direct status=none
    dd if="/dev/$1" bs=8k count=32 iflag=direct status=none | cmp - "noise-$1"
    echo "$round" >>"rounds-$1"
  done
  touch "ended-$1"
}

# Waits until keep_busy has ended another round. It ends none after a failure.
makes_progress() {
  local goal
  touch "rounds-$1"
  goal=$(($(wc -l <"rounds-$1") + 1))
  wait_until grep -qx "$goal" "rounds-$1"
}

mkdir /mnt
dd if=/dev/urandom of=noise bs=1M count=2 iflag=fullblock status=none
stty -echo
set +e
echo "@status 0"
while read -r line; do
  (
    set -e
    eval "$line"
  ) </dev/null
  echo "@status $?"
done
