# shellcheck shell=bash
# What every rig shares. Source it first: it makes errors fatal, sets $repo, $work (removed on
# exit) and $cache (kept), and ends whatever the rig started with `spawn`.
set -euo pipefail

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
target=${CARGO_TARGET_DIR:-$repo/target}
cache=$target/rigs
work=$(mktemp -d)
mkdir -p "$cache"
exit_commands=()

step() { printf '== %s\n' "$*"; }

fail() {
  printf 'FAILED: %s\n' "$*" >&2
  exit 1
}

need_root() { [ "$(id -u)" = 0 ] || fail "this rig needs root; run it with sudo"; }

# Runs a command in a subshell, once no other rig is fetching or installing anything.
in_turn() (
  flock 9
  "$@"
) 9>"$cache/packages.lock"

# Installs those of the named Debian packages that are missing.
install_packages() { in_turn install_missing_packages "$@"; }

install_missing_packages() {
  local package missing=()
  for package; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
      missing+=("$package")
  done
  [ "${#missing[@]}" -gt 0 ] || return 0
  step "installing ${missing[*]}"
  {
    apt-get update &&
      DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install -y \
        --no-install-recommends "${missing[@]}"
  } >"$work/apt.log" 2>&1 || fail "cannot install ${missing[*]}: $(tail -n 5 "$work/apt.log")"
}

# Builds the programs and puts them first on PATH. RIG_PROFILE=debug builds sooner.
build_programs() {
  local profile=${RIG_PROFILE:-release}
  (cd "$repo" && cargo build --quiet --locked --profile "${profile/debug/dev}" -p ldoms-vio-tools)
  PATH=$target/$profile:$PATH
}

# Runs a command in the background and leaves its process id in $spawned.
spawn() {
  "$@" &
  # shellcheck disable=SC2034 # The rigs read it.
  spawned=$!
}

# Sends a spawned process a signal (TERM by default) and returns its exit status.
stop() {
  kill "-${2:-TERM}" "$1" 2>/dev/null || true
  wait "$1" 2>/dev/null
}

# Repeats a command until it succeeds, for at most a minute.
wait_until() {
  local deadline=$((SECONDS + 60))
  until "$@" >/dev/null 2>&1; do
    [ "$SECONDS" -lt "$deadline" ] || fail "timed out waiting for: $*"
    sleep 0.05
  done
}

# Runs a command when the rig ends, after its processes; the last one given runs first.
on_exit() { exit_commands=("$(printf '%q ' "$@")" "${exit_commands[@]}"); }

clean_up() {
  local pid command
  for pid in $(jobs -p); do stop "$pid" KILL || true; done
  for command in "${exit_commands[@]}"; do eval "$command" || true; done
  rm -rf "$work"
}
trap clean_up EXIT
