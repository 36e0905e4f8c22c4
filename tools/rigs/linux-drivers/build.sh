# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh, cross.sh and linux-source.sh set the paths.
# Builds Linux's drivers, unmodified, as sparc64 programs: sunvdc, sunvnet and ldmvsw in $drivers.

rig=$repo/tools/rigs/linux-drivers
drivers=$work/drivers
sun=drivers/net/ethernet/sun
linux_files=(
  arch/sparc/kernel/{ldc,viohs}.c arch/sparc/include/asm/{vio,ldc,hypervisor}.h
  drivers/block/sunvdc.c "$sun"/{sunvnet.c,sunvnet_common.c,sunvnet_common.h,ldmvsw.c}
  include/trace/events/sunvnet.h
)

# Makes an empty file for each header that the drivers name. Only those that exist nowhere else
# on the include path get used.
make_empty_headers() {
  local header
  sed -n 's/^#include <\(.*\)>.*/\1/p' "${linux_files[@]/#/$linux_source/}" | sort -u |
    while read -r header; do install -D /dev/null "$drivers/empty/$header"; done
}

# compile HEADER OBJECT SOURCE [FLAG...]: HEADER is the part of the stand-in that SOURCE sees.
compile() {
  # The drivers are written for the kernel's aliasing rules, and mix char with unsigned char.
  sparc64-linux-gnu-gcc -std=gnu11 -O1 -Wall -Werror -fno-strict-aliasing -Wno-pointer-sign \
    -D_GNU_SOURCE -include "$rig/kernel/$1" -I "$repo/hv/capi/include" \
    -I "$linux_source/arch/sparc/include" -I "$linux_source/include" -I "$linux_source/$sun" \
    -idirafter "$drivers/empty" -c -o "$drivers/$2" "${@:3}"
}

# link PROGRAM OBJECT...
link() (
  cd "$drivers" || exit
  sparc64-linux-gnu-gcc -Wl,--gc-sections -o "$@" {memory,events,machine,ldc,viohs}.o \
    "$sparc64_output/libldoms_channel.a"
)

build_drivers() {
  local name
  extract_linux_source "${linux_files[@]}"
  step "building the drivers of Linux $linux_version"
  make_empty_headers
  for name in memory events machine; do compile core.h "$name.o" "$rig/kernel/$name.c"; done
  for name in ldc viohs; do compile core.h "$name.o" "$linux_source/arch/sparc/kernel/$name.c"; done

  compile block.h block.o "$rig/kernel/block.c"
  compile block.h sunvdc.o "$linux_source/drivers/block/sunvdc.c"
  compile block.h disk.o "$rig/disk.c"
  link sunvdc {block,sunvdc,disk}.o

  compile net.h net.o "$rig/kernel/net.c"
  for name in sunvnet_common sunvnet ldmvsw; do
    compile net.h "$name.o" "$linux_source/$sun/$name.c"
  done
  compile net.h guest.o "$rig/network.c" -DIS_SWITCH=false
  compile net.h switch.o "$rig/network.c" -DIS_SWITCH=true
  link sunvnet {net,sunvnet_common,sunvnet,guest}.o
  link ldmvsw {net,sunvnet_common,ldmvsw,switch}.o
}
