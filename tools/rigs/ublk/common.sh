# shellcheck shell=dash disable=SC2034 # cases.sh reads the variables.
# What the guest's cases share. Each works on device 0.

device=/dev/ublkb0
image=/images/disk.img
# A block device with blocks of 4096 bytes.
native=/dev/vdb

mkdir /images /mnt
wait_until test -b $native
mount -t ext4 /dev/vda /images

# Busybox's shell would prefer its own, which can do less.
dd() { /usr/bin/dd status=none "$@"; }
mke2fs() { /usr/bin/mke2fs -q -F -t ext4 -J size=4 -b 4096 "$@"; }
blkdiscard() { /usr/bin/blkdiscard --force "$@" 2>/dev/null; }
ublk() { vio-bridge ublk "$@"; }
as_user() { /usr/bin/setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }

# expect WHAT ACTUAL EXPECTED
expect() { [ "$2" = "$3" ] || fail "$1 is '$2', not '$3'"; }

# refused PATTERN COMMAND...: the command must exit with 1, and say this.
refused() {
  local pattern="$1" status=0
  shift
  "$@" >said 2>&1 || status=$?
  if [ $status != 1 ] || ! grep -q -- "$pattern" said; then
    fail "'$*' gave status $status and not '$pattern': $(cat said)"
  fi
}

new_image() {
  rm -f $image
  truncate -s "$1" $image
}

# serve ARGUMENT...: runs `vio-bridge ublk` as $server, and waits until it prints its device.
serve() {
  local path
  [ -p ready ] || mkfifo ready
  vio-bridge ublk "$@" >ready &
  server=$!
  read -r path <ready || fail "no device came of: $*"
  expect "the device" "$path" $device
  wait_until is_scanned
}

# Since Linux 6.19 the partition table is read in the background. Opening waits for the end of that.
is_scanned() { [ "$(statistic ublkb0 1)" -gt 0 ] && true <$device; }

# serve_vdisk STORE OPTION...
serve_vdisk() {
  vds --listen /run/channel "$@" 2>vds.log &
  vds=$!
  wait_until test -S /run/channel
}

end_vdisk() {
  kill "$vds"
  wait "$vds" || fail "vds failed: $(cat vds.log)"
}

kill_server() {
  kill -KILL "$server"
  wait "$server" 2>/dev/null || true
}

no_devices() { [ -z "$(ls /sys/class/ublk-char)" ] && [ ! -e $device ]; }

remove() {
  ublk remove $device
  wait "$server" || fail "the server failed"
  no_devices || fail "a device is left"
}

# listed KEY VALUE: whether `list` says so.
listed() { ublk list --json | grep -Eq "\"$1\":\"?$2\"?[,}]"; }
limit() { cat "/sys/block/ublkb0/queue/$1"; }
allocated_kib() { du -k $image | cut -f 1; }
statistic() { awk "{ print \$$2 }" "/sys/block/$1/stat"; }
has_requests() { [ "$(statistic ublkb0 9)" -gt 0 ]; }
has_written() { [ "$(statistic ublkb0 5)" -ge "$1" ]; }

# write_and_verify FIO_ARGUMENT...: random writes from both CPUs, which are then read back.
write_and_verify() {
  fio --name=job --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split --thread \
    --ioengine=io_uring --direct=1 --iodepth=16 --rw=randwrite --bssplit=4k/70:64k/25:1536k/5 \
    --verify=crc32c --verify_fatal=1 --verify_state_save=0 --disk_util=0 --clocksource=clock_gettime \
    "$@" >fio.log 2>&1 || fail "fio: $(cat fio.log)"
}

check_file_system() { e2fsck -fn "$1" >fsck.log 2>&1 || fail "e2fsck: $(cat fsck.log)"; }

# Writes to the device and verifies, with other bytes in each pass, until `end_load`.
start_load() {
  rm -f enough
  (
    pass=100
    until [ -e enough ]; do
      write_and_verify --filename=$device --size=6M --offset_increment=6M --bssplit=4k/80:64k/20 \
        --verify=pattern --verify_pattern="\"pass$((pass += 1))\"%o"
    done
  ) &
  load=$!
}

wait_for_load() { wait_until has_written $(($(statistic ublkb0 5) + 50)); }

end_load() {
  touch enough
  wait "$load" || fail "the load met an error"
}
