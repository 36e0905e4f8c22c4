# shellcheck shell=bash disable=SC2154,SC2034 # `run` and compare.sh set and read the variables.
# vio-bridge against rublk and the kernel's blkback, inside the emulated machines of the rigs.
# shellcheck source=tools/rigs/guest.sh
. "$bench/../rigs/guest.sh"

# Notes the lines "sample VALUE NAME" of a machine's output. Emulation makes processor time meaningless.
take_samples() {
  local name
  cores=''
  while read -r _ value name; do sample "$name"; done < <(grep -a '^sample ' "$1")
}

compare_ublk() {
  local title="ublk, 4 KiB reads, depth 32" version=0.2.15
  is_wanted "$title" || return 0
  install_packages fio libclang-dev
  cargo install --quiet --locked --no-default-features --root "$cache/rublk" "rublk@$version"
  guest_kernel linux-image-amd64 trixie-backports
  echo "rounds=$rounds seconds=$seconds" | cat - "$bench/ublk-guest.sh" >job
  guest_new root job
  guest_add_modules root ublk_drv
  guest_add_programs root vio-bridge fio "$cache/rublk/bin/rublk"
  guest_run root $((300 + 20 * rounds * seconds))
  take_samples "$work/console"
  record "$title" IOPS vio-bridge "rublk loop" 1.0 "rublk loop, zero copy" 1.0
}

compare_blkif() {
  local title="blkif, 4 KiB reads, depth 32"
  is_wanted "$title" || return 0
  RATE_ROUNDS=$rounds RATE_SECONDS=$seconds "$bench/../rigs/xen/run" rates | tee xen.log
  take_samples xen.log
  record "$title" IOPS vio-bridge "blkback on a loop device" 0.8
}

compare_ublk
compare_blkif
