# shellcheck shell=bash disable=SC2154 # lib.sh, guest.sh and linux-source.sh set the variables.
# Builds the ldcdev module: for sparc64 as it ships, and for the x86-64 guest on the loopback.

sparc64_make=(ARCH=sparc64 CROSS_COMPILE=sparc64-linux-gnu-)
# The folders in which the exports that the module uses are looked for.
exporters=(arch/sparc drivers/base drivers/char fs kernel lib mm)
# Files whose exports come from a macro or an included file, where a search does not see them.
hidden_exporters=(kernel/sched/build_utility.i kernel/module/version.i
  arch/sparc/lib/{atomic_64,U1copy_from_user,U1copy_to_user}.s)

copy_module() { mkdir "$1" && cp "$repo"/hv/linux/{Kbuild,*.[ch]} "$1"; }

# make_module FOLDER KERNEL MAKE_ARGUMENT...: fails at any warning, and leaves all in FOLDER/log.
make_module() {
  make -s -j"$(nproc)" -C "$2" M="$1" W=1 KCFLAGS=-Werror "${@:3}" >"$1/log" 2>&1 && [ ! -s "$1/log" ]
}

# Configures a kernel for a logical domain, as far as modules need, in $sparc64_kernel.
prepare_sparc64_kernel() {
  install_packages make flex bison bc
  TAR_OPTIONS=--wildcards extract_linux_source '*Kconfig*' Makefile Kbuild include scripts \
    tools/include drivers/Makefile "${exporters[@]}"
  sparc64_kernel=$linux_source/sparc64
  [ ! -e "$sparc64_kernel/prepared" ] || return 0
  step "preparing a sparc64 kernel tree"
  make -s -j"$(nproc)" -C "$linux_source" O="$sparc64_kernel" "${sparc64_make[@]}" \
    sparc64_defconfig modules_prepare >"$work/log" 2>&1 || fail "$(tail "$work/log")"
  grep -qx CONFIG_SUN_LDOMS=y "$sparc64_kernel/.config" || fail "the kernel lacks SUN_LDOMS"
  touch "$sparc64_kernel/prepared"
}

# Writes the kernel's list of exports, as far as OBJECT needs it. A whole build would take too long,
# so the files that seem to export its symbols are only preprocessed, with the kernel's configuration.
list_exports_for() {
  local symbols files
  symbols=$(sparc64-linux-gnu-nm -u "$1" | awk '$1 == "U" {print $2}' | paste -sd '|')
  mapfile -t files < <(cd "$linux_source" &&
    grep -rlE --include='*.[cS]' "^\s*EXPORT_[A-Z_]+\(($symbols)\)" "${exporters[@]}" |
    sed 's/\.c$/.i/; s/\.S$/.s/')
  files+=("${hidden_exporters[@]}")
  make -s -j"$(nproc)" -C "$sparc64_kernel" "${sparc64_make[@]}" "${files[@]}" >"$work/log" 2>&1 ||
    fail "$(tail "$work/log")"
  (cd "$sparc64_kernel" && grep -ohP '__export_symbol_\K\w+' "${files[@]}") | sort -u |
    awk '{print "0x0\t" $1 "\tvmlinux\tEXPORT_SYMBOL_GPL\t"}' >"$sparc64_kernel/Module.symvers"
}

# Has DKMS add and build the module, in trees of its own.
check_dkms() {
  local trees=$work/dkms version dkms
  version=$(sed -n 's/^PACKAGE_VERSION="\(.*\)"/\1/p' "$repo/hv/linux/dkms.conf")
  unpack_packages "$cache/dkms" "" dkms
  mkdir -p "$trees"/{source,state}
  dkms=(env "${sparc64_make[@]}" "$cache/dkms/usr/sbin/dkms" --sourcetree "$trees/source"
    --dkmstree "$trees/state")
  step "building it through DKMS"
  {
    "${dkms[@]}" add "$repo/hv/linux" &&
      "${dkms[@]}" build "ldcdev/$version" -k rig/sparc64 --kernelsourcedir "$sparc64_kernel"
  } >"$work/log" 2>&1 || fail "$(cat "$work/log")"
  [ -s "$trees/state/ldcdev/$version/rig/sparc64/module/ldcdev.ko" ] || fail "$(cat "$work/log")"
}

check_sparc64_module() {
  local build folder=$work/sparc64
  prepare_sparc64_kernel
  build=(make_module "$folder" "$sparc64_kernel" "${sparc64_make[@]}")
  step "building the module for sparc64, against Linux $linux_version"
  copy_module "$folder"
  "${build[@]}" ldcdev.o || fail "$(cat "$folder/log")"
  list_exports_for "$folder/ldcdev.o"
  "${build[@]}" modules || fail "$(cat "$folder/log")"
  check_dkms

  step "the same build refuses a call to the kernel's own LDC stub, which is not exported"
  echo 'void *control = sun4v_ldc_copy;' >>"$folder/sun4v.c"
  "${build[@]}" ldcdev.o || fail "$(cat "$folder/log")"
  list_exports_for "$folder/ldcdev.o"
  if "${build[@]}" modules || ! grep -q '"sun4v_ldc_copy".*undefined' "$folder/log"; then
    fail "it did not: $(cat "$folder/log")"
  fi
}

# Leaves the module for the guest's kernel in $loopback_module.
build_loopback_module() {
  local names packages folder=$work/loopback headers=$cache/linux-headers-$guest_release
  local kernel=$headers/usr/src/linux-headers-$guest_release
  install_packages make gcc libelf1
  names=$(kernel_packages linux-headers-6.12-amd64 | grep -E 'headers|kbuild')
  mapfile -t packages <<<"$names"
  unpack_packages "$headers" "" "${packages[@]}"
  # The packages expect to be installed at the root.
  sed -i "s|^include .*/usr/src/|include $headers/usr/src/|" "$kernel/Makefile"
  step "building the module for x86-64, on the loopback"
  copy_module "$folder"
  cp "$repo/tools/rigs/sun4v/loopback.c" "$folder"
  make_module "$folder" "$kernel" LDCDEV_PLATFORM=loopback CONFIG_DEBUG_INFO_BTF_MODULES= modules ||
    fail "$(cat "$folder/log")"
  # shellcheck disable=SC2034 # The rig reads it.
  loopback_module=$folder/ldcdev.ko
}
