# shellcheck shell=bash disable=SC2154,SC2034 # `run` and the suites set and read the variables.
# Alternates the contenders on one piece of work, and records the row.
#
# A contender is a command that does the work once, from starting its daemons to stopping them. It
# leaves its rate in $value, and runs the timed part under `counting_cpu`.

rounds=5 seconds=3 only=
rows=$work/rows.json

is_wanted() { [[ $1 = *"$only"* ]]; }

# Prints the machine's idle time and its uptime.
clocks() { awk '/^cpu / { print ($5 + $6) / '"$(getconf CLK_TCK)"' }' /proc/stat && date +%s.%N; }

# Runs a command, and leaves in $cores how many the whole machine kept busy, kernel threads included.
counting_cpu() {
  local before
  before=$(clocks)
  "$@"
  cores=$({ echo "$before" && clocks; } | jq -s "$(getconf _NPROCESSORS_ONLN) - (.[2] - .[0]) / (.[3] - .[1])")
}

# sample NAME: notes $value and $cores.
sample() {
  [[ $value =~ ^[0-9] ]] || fail "$1 gave no figure"
  echo "   $1: $value"
  jq -n --arg name "$1" "{\$name, value: $value, cores: ${cores:-null}}" >>"$work/samples.json"
}

# record WORK UNIT OURS [PEER GOAL]...: makes a row for each peer from the samples. A goal may be null.
record() {
  local title=$1 unit=$2 ours=$3
  shift 3
  while [ $# -gt 0 ]; do
    jq -s --arg work "$title" --arg unit "$unit" --arg ours "$ours" --arg peer "$1" --argjson goal "$2" \
      -f "$bench/row.jq" "$work/samples.json" >>"$rows"
    shift 2
  done
  rm "$work/samples.json"
}

# compare WORK UNIT OURS COMMAND [PEER COMMAND GOAL]...
compare() {
  local title=$1 unit=$2 names=("$3") commands=("$4") goals=() round turn next
  is_wanted "$title" || return 0
  step "$title"
  shift 4
  while [ $# -gt 0 ]; do
    names+=("$1") commands+=("$2") goals+=("$1" "$3")
    shift 3
  done
  for ((round = 0; round < rounds; round++)); do
    for turn in "${!names[@]}"; do
      next=$(((round + turn) % ${#names[@]})) value='' cores=''
      # Some kernels reclaim cached pages that lie unused for a while.
      [ ! -e image ] || cat image >/dev/null
      ${commands[next]}
      sample "${names[next]}"
    done
  done
  record "$title" "$unit" "${names[0]}" "${goals[@]}"
}

# limit WORK UNIT VALUE "under N"|"over N": a row with no peer.
limit() {
  step "$1: $3 $2"
  jq -n --arg work "$1" --arg unit "$2" --argjson value "$3" --arg goal "$4" \
    '($goal | split(" ")) as [$side, $bound] | {$work, $unit, $value, $goal,
     reached: (if $side == "under" then $value < ($bound | tonumber) else $value >= ($bound | tonumber) end)}' >>"$rows"
}

# serve PROGRAM ARGUMENT...: starts one of our daemons, as process $server, and waits until it is ready.
serve() {
  : >"$work/server.log"
  spawn "$@" 2>"$work/server.log"
  server=$spawned
  wait_until grep -q ready "$work/server.log"
}

# Makes a file of random bytes, all in the page cache and none of them dirty.
new_image() {
  head -c "$2" /dev/urandom | dd of="$1" bs=1M iflag=fullblock status=none
  sync "$1"
}
