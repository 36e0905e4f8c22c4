# shellcheck shell=dash disable=SC2154,SC2086 # `run` and common.sh set the variables, to single words.
# The cases that run in the guest, after common.sh.

paths="copy need-get-data user-copy"
best=copy
if [ "$kernel" = new ]; then
  paths="$paths zero-copy auto-zero-copy"
  best=auto-zero-copy
fi

# file_system_on STORE PATH
file_system_on() {
  local full
  serve add "$1" --data-path "$2" --queues 2
  listed data_path "$2" || fail "the kernel has another data path: $(ublk list)"
  mke2fs $device
  mount -t ext4 $device /mnt
  write_and_verify --directory=/mnt --size=6M --fsync=64
  mv /mnt/job.1.0 /mnt/kept
  cp /mnt/kept kept
  rm /mnt/job.0.0
  sync
  full=$(allocated_kib)
  fstrim /mnt
  [ "$(allocated_kib)" -lt $((full - 5000)) ] || fail "the image has not shrunk from $full KiB"
  umount /mnt
  check_file_system $device
  remove

  # What was read back may only have been what was written wrongly, so look in the image itself.
  debugfs -R 'cat kept' $image 2>/dev/null | cmp - kept
}

case_files() {
  for path in $paths; do
    step "ext4 on an image, by $path"
    new_image 64M
    file_system_on $image "$path"
  done
}

case_vdisks() {
  for path in $paths; do
    step "ext4 on a vDisk, by $path"
    new_image 64M
    serve_vdisk $image
    file_system_on ldc:/run/channel "$path"
    end_vdisk
  done
}

case_large_blocks() {
  serve add $native --direct
  listed data_path $best || fail "the best data path was not chosen: $(ublk list)"
  expect "the block size" "$(limit logical_block_size)" 4096
  mke2fs $device
  check_file_system $device
  remove
  check_file_system $native
}

# syncs_of DD_ARGUMENT...: how many flushes reach the store's device for one write.
syncs_of() {
  local before
  before=$(statistic vdb 16)
  dd if=/dev/urandom of=$device bs=4k count=1 "$@"
  echo $(($(statistic vdb 16) - before))
}

case_durability() {
  local flushes syncs
  for path in $paths; do
    serve add $native --data-path "$path"
    expect "the cache" "$(limit write_cache), $(limit fua)" "write back, 1"
    expect "the syncs of a plain write" "$(syncs_of oflag=direct)" 0
    expect "the syncs of a flush" "$(syncs_of oflag=direct conv=fsync)" 1
    # The kernel may follow it with a flush of its own.
    flushes=$(statistic ublkb0 16)
    syncs=$(syncs_of oflag=direct,dsync)
    expect "the syncs of a FUA write" $((syncs - $(statistic ublkb0 16) + flushes)) 1
    remove
  done
}

# The store is a loop device, whose page cache is the volatile one. A power cut would leave only
# what has reached the image beneath it. This prints the words that begin the first three blocks.
left_by_a_power_cut() {
  for at in 0 1024 2048; do dd if=$image bs=4 skip=$at count=1; done | tr '\0' -
}

# write_word BLOCK WORD: pads it to a block, and sends no flush.
write_word() { printf %s "$2" | dd of=$device bs=4k seek="$1" oflag=direct conv=sync; }

# cut_power_under STORE OPTION...
cut_power_under() {
  local flushes
  serve add "$@"
  write_word 0 SYNC
  expect "what a plain write leaves" "$(left_by_a_power_cut)" ------------
  dd if=/dev/null of=$device conv=fsync
  expect "what a flush leaves" "$(left_by_a_power_cut)" SYNC--------

  # The kernel follows a synchronous FUA write with a flush, which would hide a fault.
  flushes=$(statistic ublkb0 16)
  fio --name=fua --filename=$device --thread --ioengine=io_uring --direct=1 --sync=dsync --rw=write \
    --offset=4k --size=4k --buffer_pattern='"FUA!"' --disk_util=0 --clocksource=clock_gettime \
    >fio.log 2>&1 || fail "fio: $(cat fio.log)"
  expect "the count of flushes" "$(statistic ublkb0 16)" "$flushes"
  write_word 2 LOST
  expect "what the device reads" "$(dd if=$device bs=4k skip=2 count=1 iflag=direct | tr -d '\0')" LOST
  expect "what a FUA write leaves" "$(left_by_a_power_cut)" SYNCFUA!----
  remove
}

case_power_cut() {
  local interval store=/dev/loop0
  # Only a sync may write the cache back: not its age, nor a new device's tiny share of dirty pages.
  interval=$(sysctl -n vm.dirty_writeback_centisecs)
  sysctl -qw vm.dirty_writeback_centisecs=0
  sync
  new_image 8M
  losetup $store $image
  echo 50 >/sys/block/loop0/bdi/min_ratio
  for path in $paths vdisk; do
    step "a power cut, by $path"
    dd if=/dev/zero of=$store bs=4k count=3 conv=fsync
    if [ "$path" = vdisk ]; then
      serve_vdisk $store --cache writeback
      cut_power_under ldc:/run/channel
      end_vdisk
    else
      cut_power_under $store --data-path "$path"
    fi
  done
  losetup -d $store
  sysctl -qw vm.dirty_writeback_centisecs="$interval"
}

case_large_ranges() {
  new_image 6G
  serve add $image
  for zeroing in blkdiscard "fallocate --punch-hole"; do
    for at in 0 2047 4095 5119 5120; do
      echo mark | dd of=$device bs=1M seek=$at conv=fsync
    done
    # Punching a hole in a block device is write-zeroes.
    case $zeroing in
      blkdiscard) blkdiscard --length 5GiB $device ;;
      *) /usr/bin/fallocate --punch-hole --length 5GiB $device ;;
    esac
    for at in 0 2047 4095 5119 5120; do
      dd if=$image bs=4k skip=$((at * 256)) count=1
    done | tr -d '\0' >marks
    expect "what $zeroing left" "$(cat marks)" mark
  done
  blkdiscard --zeroout --offset 5GiB --length 1MiB $device
  dd if=$image bs=1M skip=5120 count=1 | tr -d '\0' | cmp - /dev/null
  [ "$(allocated_kib)" -ge 1024 ] || fail "zeroing gave back storage that it had to keep"
  remove
}

case_read_only() {
  dd if=/dev/urandom of=$image bs=1M count=2
  serve add $image --read-only
  cmp $device $image
  refused "not permitted\|Read-only" dd if=/dev/zero of=$device count=1 oflag=direct
  remove
}

case_full_store() {
  mkdir small
  mount -t tmpfs -o size=1M small small
  truncate -s 8M small/disk.img
  serve add small/disk.img 2>server.log
  refused "No space left" dd if=/dev/zero of=$device bs=1M count=4 oflag=direct
  dd if=/dev/zero of=$device bs=4k count=1 oflag=direct conv=fsync
  remove
  umount small
}

# survive_deaths STORE OPTION...: kills the server as it runs, and then with requests piled up.
survive_deaths() {
  serve add "$@"
  start_load
  for signal in CONT STOP; do
    wait_for_load
    kill -$signal "$server"
    [ $signal = CONT ] || wait_until has_requests
    kill_server
    serve recover 0 "$1"
  done
  end_load
  remove
}

case_deaths() {
  new_image 32M
  survive_deaths $image
  [ $best = copy ] || survive_deaths $image --data-path copy
}

case_deaths_on_a_vdisk() {
  new_image 32M
  serve_vdisk $image
  survive_deaths ldc:/run/channel --queues 2
  end_vdisk
}

case_upgrade() {
  # Only where the kernel can quiesce are requests safe without being reissued.
  local recovery=reissue
  [ "$kernel" = old ] || recovery=queue
  new_image 32M
  serve add $image --recovery $recovery --depth 4
  start_load
  for _ in 1 2; do
    wait_for_load
    ublk quiesce 0
    wait "$server" || fail "the old server failed"
    listed state quiesced || fail "the device is not quiesced: $(ublk list)"
    serve recover 0 $image
  done
  end_load
  remove
}

read_block() { dd if=$device of=/dev/null bs=4k count=1 iflag=direct; }

# orphan FORM STATE: kills a server that has been sent a read, which is left as $reader.
orphan() {
  serve add $image --recovery "$1"
  kill -STOP "$server"
  read_block 2>/dev/null &
  reader=$!
  wait_until has_requests
  kill_server
  wait_until listed state "$2"
}

case_forms_of_recovery() {
  new_image 8M
  truncate -s 8M /images/other.img
  orphan reissue quiesced
  refused "another store" ublk recover 0 /images/other.img
  refused "read-only" ublk recover 0 $image --read-only
  serve recover 0 $image
  wait $reader || fail "the read was not reissued"
  refused "has a server" ublk recover 0 $image
  remove

  orphan queue quiesced
  read_block &
  late=$!
  serve recover 0 $image
  wait $late || fail "a read made without a server did not wait"
  # It fails if it had reached the server.
  wait $reader || true
  remove

  if [ "$kernel" = new ]; then
    orphan fail failing
    ! wait $reader || fail "a read survived its server"
    refused "Input/output error\|Remote I/O error" read_block
    serve recover 0 $image
    read_block
    remove
  fi

  orphan none stopped
  ! wait $reader || fail "a read survived its server"
  refused "without recovery" ublk recover 0 $image
  ublk remove 0

  orphan reissue quiesced
  ublk remove 0
  ! wait $reader || fail "a read survived its device"
  no_devices || fail "a device is left"
}

# While the partition table is being read, the device cannot even be opened.
case_death_in_a_partition_scan() {
  new_image 8M
  serve add $image
  kill -STOP "$server"
  blockdev --rereadpt $device 2>/dev/null &
  reader=$!
  wait_until has_requests
  kill_server
  ublk remove 0 &
  remover=$!
  wait_until no_devices
  wait $remover || fail "the removal failed"
  wait $reader || true
}

case_mounted() {
  new_image 32M
  serve add $image
  mke2fs $device
  mount -t ext4 $device /mnt
  echo unwritten >/mnt/file
  refused "mounted" ublk remove 0
  kill "$server"
  wait "$server"
  expect "the new server's device" "$(ublk recover 0 $image --background)" $device
  umount /mnt
  expect "the file" "$(debugfs -R 'cat file' $image 2>/dev/null)" unwritten
  mount -t ext4 -o ro $device /mnt
  ublk remove 0 --force
  no_devices || fail "a device is left"
  umount /mnt
}

case_resize() {
  new_image 32M
  serve add $image
  truncate -s 96M $image
  if [ "$kernel" = old ]; then
    refused "Linux 6.16" ublk resize 0
  else
    mke2fs $device
    mount -t ext4 $device /mnt
    expect "the new size" "$(ublk resize 0) $(blockdev --getsize64 $device)" "100663296 100663296"
    resize2fs $device >/dev/null 2>&1
    write_and_verify --directory=/mnt --size=20M --bssplit=512k/100
    umount /mnt
    check_file_system $device
    kill_server
    wait_until listed state quiesced
    refused "is quiesced" ublk resize 0
    serve recover 0 $image
  fi
  remove
}

case_unprivileged() {
  new_image 8M
  chown 1000 $image
  refused "run as root" as_user vio-bridge ublk add $image
  chmod 666 /dev/ublk-control
  refused "unprivileged device" as_user vio-bridge ublk add $image
  no_devices || fail "a device is left"
  refused "udev rule.*ublk remove 0" as_user vio-bridge ublk add $image --unprivileged
  ublk remove 0

  # Plays udev, and comes late.
  (wait_until test -c /dev/ublkc0 && ublk grant ublkc0) &
  expect "the device" "$(as_user vio-bridge ublk add $image --unprivileged --background)" $device
  ublk grant ublkb0
  echo mine | as_user dd of=$device conv=fsync status=none
  expect "the image" "$(head -c 4 $image)" mine
  as_user vio-bridge ublk list | grep -q "live.*$image"
  as_user vio-bridge ublk remove 0
  no_devices || fail "a device is left"
  chmod 600 /dev/ublk-control
}

case_early_signal() {
  new_image 8M
  for node in /dev/ublkc0 $device $device; do
    vio-bridge ublk add $image >/dev/null &
    server=$!
    until [ -e "$node" ]; do kill -0 $server; done
    kill $server
    wait $server || fail "the server failed"
    no_devices || fail "a device is left"
  done
}

case_deadline() {
  serve add mem:8M
  kill -STOP "$server"
  read_block &
  reader=$!
  wait_until has_requests
  vio-bridge ublk remove 0 --timeout 2 2>late &
  remover=$!
  wait_until grep -q "has not answered STOP_DEV" late
  kill -CONT "$server"
  ! wait $remover || fail "the removal claims success"
  wait $reader
  wait_until listed state stopped
  remove
}

case_refusals() {
  new_image 8M
  if [ "$kernel" = old ]; then
    refused "Linux 6.15" ublk add $image --data-path zero-copy
    refused "Linux 6.13" ublk add $image --recovery fail
  fi
  refused "at most a page" ublk add mem:8M --block-size 8k
  refused "no ublk device 7" ublk remove 7
  # The buffers are mapped after the kernel has added the device.
  refused "memory" sh -c "ulimit -v 1000000; vio-bridge ublk add $image --depth 4096"
  no_devices || fail "a failed add left a device"

  serve add $image
  refused "number is taken" ublk add mem:8M --id 0
  remove

  sysctl -qw kernel.io_uring_disabled=2
  refused "io_uring_disabled" ublk add $image
  sysctl -qw kernel.io_uring_disabled=0
  wait_until rmmod ublk_drv
  refused "modprobe ublk_drv" ublk add $image
  insmod /modules/ublk_drv.ko
}

# The kernel reports the I/O errors that we provoke.
dmesg -n 1
for name in ${cases:-$(sed -n 's/^case_\([a-z_]*\)().*/\1/p' /job)}; do
  step "$name (at $(cut -d . -f 1 /proc/uptime) s)"
  "case_$name"
done
! dmesg | grep -A 30 -E '\] (BUG[: ]|kernel BUG|Oops|WARNING:)' || fail "the kernel reported a bug"
