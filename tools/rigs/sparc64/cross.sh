# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # lib.sh sets $repo and $cache, and the rigs read ours.
# Building and running for sparc64 Linux. Source it after lib.sh.

sparc64_triple=sparc64-unknown-linux-gnu
# What `cargo_sparc64` builds with the dev profile lands here. Its programs start QEMU themselves.
sparc64_output=$cache/sparc64/$sparc64_triple/debug
# Runs any other sparc64 program: "${qemu_sparc64[@]}" PROGRAM...
qemu_sparc64=(qemu-sparc64 -L /usr/sparc64-linux-gnu)
# With more register windows than the real eight, fewer calls trap.
export QEMU_CPU=TI-UltraSparc-II,nwindows=32

# Debian's Rust goes in /usr/bin, behind rustup's on PATH; only `cargo_sparc64` uses it.
install_sparc64_tools() {
  install_packages rustc-web cargo-web rust-web-src gcc-sparc64-linux-gnu \
    libc6-dev-sparc64-cross qemu-user
}

# Runs a cargo subcommand for sparc64, in the repository: cargo_sparc64 build -p PACKAGE.
#
# Debian has no standard library for the target, so it is built from source, once for all rigs.
# The io-uring crate has no bindings for sparc64; under QEMU its calls give ENOSYS.
cargo_sparc64() (
  cd "$repo" || exit
  export PATH=/usr/bin:$PATH RUSTC=/usr/bin/rustc RUSTDOC=/usr/bin/rustdoc RUSTC_BOOTSTRAP=1
  export RUSTFLAGS=--cfg=io_uring_skip_arch_check CARGO_TARGET_DIR=$cache/sparc64
  export CARGO_TARGET_SPARC64_UNKNOWN_LINUX_GNU_LINKER=$repo/tools/rigs/sparc64/qemu-gcc
  # Or the cc crate would take its tools' names from that one.
  export CC_sparc64_unknown_linux_gnu=sparc64-linux-gnu-gcc AR_sparc64_unknown_linux_gnu=sparc64-linux-gnu-ar
  /usr/bin/cargo "$1" -Zbuild-std -Zprofile-rustflags --target "$sparc64_triple" \
    --config tools/rigs/sparc64/profile.toml "${@:2}"
)
