# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets $cache.
# Linux's source, from Debian's package. Source it after lib.sh.

# Extracts the named files and folders of the kernel's tree, or all of it if none is named, and
# leaves the tree's path in $linux_source. They are kept until the list or the package changes.
extract_linux_source() {
  local package=linux-source-6.12 key
  install_packages "$package" xz-utils
  linux_version=$(dpkg-query -W -f '${Version}' "$package")
  key=$(cksum <<<"$*")
  linux_source=$cache/linux-$linux_version-${key%% *}
  [ ! -d "$linux_source" ] || return 0
  step "extracting from Linux $linux_version"
  rm -rf "$linux_source.partial"
  mkdir "$linux_source.partial"
  xz --decompress --stdout --threads=0 "/usr/src/$package.tar.xz" |
    tar -x -C "$linux_source.partial" --strip-components=1 "${@/#/$package/}"
  mv "$linux_source.partial" "$linux_source"
}
