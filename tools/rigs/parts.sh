# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets $work.
# For a rig whose parts can be run alone: part NAME is the function test_NAME. Source it after lib.sh.

# choose_parts "ALL PARTS" [WANTED...]
choose_parts() {
  local part
  read -ra parts <<<"$1"
  [ $# -eq 1 ] || parts=("${@:2}")
  for part in "${parts[@]}"; do
    [[ " $1 " == *" $part "* ]] || fail "no part is named $part; there are: $1"
  done
}

# Runs the chosen parts. If one fails, the ends of its logs are shown.
run_parts() {
  local part
  on_exit show_logs
  for part in "${parts[@]}"; do
    rm -f "$work"/*.log
    "test_$part"
  done
  rm -f "$work"/*.log
}

show_logs() { find "$work" -maxdepth 1 -name '*.log' -exec tail -v -n 40 {} + >&2; }

# start NAME COMMAND...: spawns the command, with its output in the log NAME.
start() { spawn "${@:2}" >"$work/$1.log" 2>&1; }
