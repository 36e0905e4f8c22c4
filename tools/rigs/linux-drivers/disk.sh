# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh, cross.sh and build.sh set the variables.
# sunvdc against vds.

disk_channel=$work/disk.sock
sunvdc=("${qemu_sparc64[@]}" "$drivers/sunvdc" "$disk_channel")

start_vds() {
  start vds vds --listen "$disk_channel" --trace "$work/vds.pcapng" "$@"
  vds=$spawned
}

stop_vds() { stop_and_check vds "$vds"; }

# expect_disk DESCRIPTION VDS_ARGUMENT...
expect_disk() {
  start_vds "${@:2}"
  timeout 60 "${sunvdc[@]}" >"$work/sunvdc.log" 2>&1 || fail "sunvdc did not attach to ${*:2}"
  expect_log sunvdc "^$1$"
  stop_vds
}

# make_iso FILE SIZE: enough of one for its kind to be recognised.
make_iso() {
  truncate -s "$2" "$1"
  printf '\1CD001\1' | dd of="$1" bs=1 seek=32768 conv=notrunc status=none
}

check_size_and_media() {
  step "sunvdc sees the size and the media"
  truncate -s $((512 * 1234567)) "$work/odd.img"
  truncate -s $((512 * 4000000000)) "$work/huge.img"
  make_iso "$work/cd.iso" 600M
  make_iso "$work/dvd.iso" 4G
  expect_disk "protocol=1.2 sectors=1234567 optical=0 read_only=0" "$work/odd.img"
  expect_disk "protocol=1.2 sectors=4000000000 optical=0 read_only=0" "$work/huge.img"
  expect_disk "protocol=1.2 sectors=1228800 optical=1 read_only=1" "$work/cd.iso"
  expect_log sunvdc "Virtual CDROM"
  expect_disk "protocol=1.2 sectors=8388608 optical=1 read_only=1" "$work/dvd.iso"
  expect_log sunvdc "Virtual DVD"
}

check_older_versions() {
  local image=$work/labelled.img cylinders=$((255 * 63 * 100))
  step "sunvdc attaches at 1.1, and at 1.0, where it takes the size from the geometry"
  truncate -s $((512 * (cylinders + 7))) "$image"
  echo 'label: sun' | sfdisk --quiet "$image"
  expect_disk "protocol=1.1 sectors=$((cylinders + 7)) optical=0 read_only=0" "$image" --protocol 1.1
  expect_disk "protocol=1.0 sectors=$cylinders optical=0 read_only=0" "$image" --protocol 1.0
}

# The driver cannot tell that a fixed disk is read-only, so it must get an error and not a hang.
check_refused_write() {
  local image=$work/read-only.img
  step "sunvdc sees a write to a read-only disk fail"
  truncate -s 128M "$image" "$work/zeros.img"
  start_vds "$image" --read-only
  timeout 60 "${sunvdc[@]}" "$work/zeros.img" >"$work/sunvdc.log" 2>&1 && fail "no write failed"
  expect_log sunvdc "the write at sector [0-9]* failed"
  stop_vds
  cmp --bytes=128M "$image" /dev/zero
}

# The driver opens the link once. Here it stands still while a vds takes that opening and dies.
check_lost_opening() {
  step "sunvdc attaches though the first vds died in the link's handshake"
  start_vds mem:1M
  wait_until test -S "$disk_channel"
  kill -STOP "$vds"
  start sunvdc "${sunvdc[@]}"
  driver=$spawned
  wait_until logged sunvdc '^sunvdc.c:'
  # If these pauses are too short, the opening is not lost, and the check merely proves less.
  sleep 0.3
  kill -STOP "$driver"
  kill -CONT "$vds"
  sleep 0.3
  stop "$vds" KILL || true
  start_vds mem:1M
  kill -CONT "$driver"
  wait_until logged sunvdc "^protocol=1.2 sectors=2048 "
  wait "$driver"
  stop_vds
}

has_completed() {
  kill -0 "$driver" || return 0
  [ "$(counter sunvdc completed)" -ge "$1" ]
}

# Waits until the driver has completed so many more requests.
await_requests() {
  local goal
  goal=$(($(counter sunvdc completed || echo 0) + $1))
  wait_until has_completed "$goal"
  kill -0 "$driver" || fail "sunvdc has died"
}

check_random_io() {
  local image=$work/disk.img copy=$work/copy.img signal
  step "sunvdc does random I/O with its ring full"
  head -c 128M /dev/urandom >"$image"
  cp "$image" "$copy"
  start_vds "$image"
  start sunvdc "${sunvdc[@]}" "$copy"
  driver=$spawned
  await_requests 6000
  for signal in KILL TERM KILL; do
    step "sunvdc carries on after vds gets SIG$signal"
    if [ "$signal" = TERM ]; then stop_vds; else stop "$vds" KILL || true; fi
    start_vds "$image"
    await_requests 3000
  done
  kill "$driver"
  wait_until logged sunvdc "^requests="
  wait "$driver"
  stop "$vds" KILL || true
  tail -n 1 "$work/sunvdc.log"
  expect_counter sunvdc ring_full -gt 0
  expect_counter sunvdc requeued -gt 0
  cmp "$image" "$copy" || fail "the image lacks writes that vds acknowledged"
}

test_disk() {
  check_size_and_media
  check_older_versions
  check_refused_write
  check_lost_opening
  check_random_io
}
