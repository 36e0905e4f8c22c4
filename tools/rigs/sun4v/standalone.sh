# shellcheck shell=bash disable=SC2154 # lib.sh and cross.sh set the variables.
# Builds the standalone image, and boots it on Sun's hypervisor.

standalone_image=$cache/standalone.bin

build_standalone_image() {
  local source=$repo/hv/standalone
  step "building the standalone image"
  CARGO_PROFILE_RELEASE_PANIC=abort CARGO_PROFILE_RELEASE_OPT_LEVEL=1 CARGO_PROFILE_RELEASE_LTO=off \
    cargo_sparc64 rustc --quiet --locked --release -p ldoms-standalone --features image \
    --crate-type staticlib -Zbuild-std=core -Zbuild-std-features=compiler-builtins-mem -- -Dwarnings
  sparc64-linux-gnu-gcc -fno-pic -mcpu=niagara -static -nostdlib -T "$source/image.ld" \
    -Wl,--gc-sections,--build-id=none,--no-warn-rwx-segments -o "$work/standalone" \
    "$source/start.S" "${sparc64_output%/debug}/release/libldoms_standalone.a"
  sparc64-linux-gnu-objcopy -O binary "$work/standalone" "$standalone_image"
  echo "$standalone_image: $(wc -c <"$standalone_image") bytes"
}

# boot_standalone_image FIRMWARE: docs/sun4v.md says what the folder holds.
boot_standalone_image() {
  local rom=$work/rom console=$work/niagara.log
  step "booting it on Sun's hypervisor"
  install_packages qemu-system-sparc
  mkdir "$rom"
  cp "$1"/{q.bin,nvram1,1up-hv.bin,1up-md.bin} "$rom" || fail "$1 lacks firmware; see docs/sun4v.md"
  cp "$standalone_image" "$rom/openboot.bin"
  sparc64-linux-gnu-gcc -fno-pic -mcpu=niagara -Wa,-Av9v -c -o "$work/reset.o" \
    "$repo/tools/rigs/sun4v/reset.S"
  sparc64-linux-gnu-objcopy -O binary "$work/reset.o" "$rom/reset.bin"

  spawn timeout 90 qemu-system-sparc64 -accel tcg -nic none -M niagara -L "$rom" -m 256 \
    -display none -monitor none -serial "file:$console"
  (wait_until grep -q '^halted' "$console") || fail "the console says: $(cat "$console")"
  stop "$spawned" || true
  tr -d '\r' <"$console" >"$work/said"
  sed -n '/^answer: /d; /^machine description/,$p' "$work/said"
  sed -n 's/^answer: //p' "$work/said" | diff "$repo/hv/src/conformance/answers.txt" - ||
    fail "the hypervisor's answers differ from the record"
  grep -qx 'LDC version: Ok((1, 0))' "$work/said" || fail "get_version gave a wrong answer"
  echo "all $(grep -c '^answer: ' "$work/said") answers are as recorded"
}
