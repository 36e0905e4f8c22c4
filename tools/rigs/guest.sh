# shellcheck shell=bash disable=SC2154 # lib.sh sets $cache and $work.
# Runs a script in an x86-64 Linux guest under QEMU's software emulation. Source it after lib.sh:
#
#   guest_kernel linux-image-6.12-amd64
#   guest_new "$work/root" job.sh
#   guest_add_modules "$work/root" loop
#   guest_add_programs "$work/root" vds vdc
#   guest_run "$work/root" 120

# QEMU's package can displace a qemu-utils of another version, so that is named too.
install_packages qemu-system-x86 busybox-static cpio kmod xz-utils
install_packages qemu-utils

# Leaves in $apt_options what makes apt see SUITE alone, or the machine's own suites if it is empty.
use_suite() {
  local suite=$1 state=$work/apt-$1 mirror
  apt_options=(-qq -o APT::Sandbox::User=root)
  # shellcheck disable=SC2016 # apt expands it.
  [ -n "$(apt-get indextargets --format '$(FILENAME)')" ] || apt-get -qq update
  [ -n "$suite" ] || return 0
  apt_options+=(-o "Dir::Etc::sourcelist=$state/sources.list" -o Dir::Etc::sourceparts=-
    -o "Dir::State::lists=$state/lists" -o Dir::State::status=/dev/null -o "Dir::Cache=$state")
  [ ! -d "$state" ] || return 0
  # shellcheck disable=SC2016 # apt expands it.
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  [ -n "$mirror" ] || fail "apt knows no Debian mirror; add one to its sources"
  mkdir -p "$state/lists/partial"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" \
    >"$state/sources.list"
  apt-get "${apt_options[@]}" update --error-on=any || fail "cannot read the suite $suite"
}

# unpack_packages FOLDER SUITE PACKAGE...: unpacks them there, unless that was done before.
unpack_packages() { in_turn unpack_missing_packages "$@"; }

unpack_missing_packages() {
  local folder=$1 suite=$2 debs deb
  shift 2
  [ ! -d "$folder" ] || return 0
  step "downloading $*"
  use_suite "$suite"
  debs=$(mktemp -d -p "$work")
  (cd "$debs" && apt-get "${apt_options[@]}" download "$@") || fail "cannot download $*"
  rm -rf "$folder.part"
  for deb in "$debs"/*.deb; do dpkg-deb -x "$deb" "$folder.part"; done
  rm -r "$debs"
  mv "$folder.part" "$folder"
}

# kernel_packages META [SUITE]: prints the versioned kernel packages behind a meta-package.
kernel_packages() {
  use_suite "${2:-}" >&2
  apt-cache "${apt_options[@]}" -o quiet=0 depends --recurse --important "$1" |
    grep -E '^linux-(base|image|binary|modules|headers|kbuild)-[0-9].*[.+][0-9a-z]' |
    grep -vE -- "-unsigned|^$1\$" | sort -u ||
    fail "apt knows no kernel behind $1; run apt-get update"
}

# guest_kernel META [SUITE]: chooses the kernel. Sets $guest_release, $guest_image (the file to
# boot) and $guest_files (the unpacked packages).
guest_kernel() {
  local names packages
  names=$(in_turn kernel_packages "$@")
  mapfile -t packages <<<"$names"
  guest_files=$cache/${packages[0]}
  unpack_packages "$guest_files" "${2:-}" "${packages[@]}"
  in_turn index_modules
  guest_release=$(basename "$guest_files"/lib/modules/*)
  guest_image=$guest_files/boot/vmlinuz-$guest_release
  [ -f "$guest_image" ] || guest_image=$guest_files/lib/modules/$guest_release/vmlinuz
}

index_modules() {
  local folder
  [ -e "$guest_files/lib" ] || ln -s usr/lib "$guest_files/lib"
  for folder in "$guest_files"/lib/modules/*; do
    [ -f "$folder/modules.dep" ] || depmod -b "$guest_files" "${folder##*/}"
  done
}

# guest_new ROOT SCRIPT: makes a root folder whose init runs SCRIPT with busybox's `sh -eu`, prints
# its exit status and powers off. The script can use `step`, `fail` and `wait_until`.
guest_new() {
  mkdir -p "$1"/{bin,dev,etc,modules,proc,run,sys,tmp}
  cp /bin/busybox "$1/bin/"
  cp "$2" "$1/job"
  : >"$1/modules/order"
  cat >"$1/prelude" <<'END'
set -o pipefail
step() { echo "== $*"; }
fail() { echo "FAILED: $*" >&2; exit 1; }
wait_until() {
  local deadline=$(($(date +%s) + 60))
  until "$@" >/dev/null 2>&1; do
    [ "$(date +%s)" -lt "$deadline" ] || fail "timed out waiting for: $*"
    sleep 0.1
  done
}
for module in $(cat /modules/order); do insmod "/modules/$module"; done
END
  cat >"$1/init" <<'END'
#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
mkdir /dev/pts && mount -t devpts pts /dev/pts
cd /tmp
sh -euc '. /prelude; . /job'
printf '\nguest exit status: %s\n' $?
# Setting the terminal's modes waits for what has been written to it.
stty sane
poweroff -f -n
END
  chmod +x "$1/init"
}

# guest_add_modules ROOT MODULE...: has init load these modules of the kernel, and those they need.
guest_add_modules() {
  local root=$1 action file name
  shift
  modprobe -d "$guest_files" -S "$guest_release" -C /dev/null --show-depends -a "$@" >"$work/modules"
  while read -r action file _; do
    name=$(basename "$file" .xz)
    if [ "$action" != insmod ] || [ -e "$root/modules/$name" ]; then continue; fi
    xz -dcf "$file" >"$root/modules/$name"
    echo "$name" >>"$root/modules/order"
  done <"$work/modules"
}

# guest_add_programs ROOT PROGRAM...: copies programs, by path or from PATH, to /usr/bin, with their
# libraries. Busybox's shell prefers its own commands: call a namesake by its whole path.
guest_add_programs() {
  local root=$1 program path
  shift
  mkdir -p "$root/usr/bin"
  for program; do
    path=$(type -P "$program") || fail "no such program: $program"
    cp -L "$path" "$root/usr/bin/"
    # The C library loads libgcc_s by itself, when a thread ends.
    { ldd "$path" 2>/dev/null || true; echo /lib/x86_64-linux-gnu/libgcc_s.so.1; } |
      grep -o '/[^ ]*' | sort -u | xargs cp -L --parents -t "$root"
  done
}

# guest_pack ROOT: prints the initramfs.
guest_pack() { (cd "$1" && find . | cpio -o -H newc -R 0:0 --quiet); }

# guest_boot SECONDS QEMU_ARGUMENT...: boots, and fails unless the script exits with 0 and the kernel
# reports no bug. The console is shown, and kept in $work/console. Later arguments override -m and -smp.
guest_boot() {
  local seconds=$1 status
  shift
  timeout --foreground -k 5 "$seconds" qemu-system-x86_64 -accel tcg -nic none -cpu qemu64 -smp 2 \
    -m 1024 -display none -monitor none -no-reboot -serial stdio "$@" </dev/null |
    sed -u 's/\r//g' | tee "$work/console" ||
    fail "QEMU failed, or the guest ran for more than $seconds s"
  status=$(sed -n 's/^guest exit status: //p' "$work/console" | tail -n 1)
  [ "$status" = 0 ] || fail "the guest's script ended with status ${status:-unknown}"
  ! grep -aE '^\[ *[0-9.]+\] (BUG[: ]|kernel BUG|Oops|WARNING:)' "$work/console" ||
    fail "the guest's kernel reported a bug"
}

# guest_run ROOT SECONDS [QEMU_ARGUMENT...]: boots the chosen kernel on ROOT, as guest_boot does.
# $guest_options is added to the kernel's command line.
guest_run() {
  guest_pack "$1" >"$work/initramfs"
  guest_boot "$2" -kernel "$guest_image" -initrd "$work/initramfs" \
    -append "console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check ${guest_options:-}" "${@:3}"
}
