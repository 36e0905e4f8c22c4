# shellcheck shell=bash disable=SC2154,SC2034 # `run` and compare.sh set and read the variables.
# What many channels cost, whether they share fairly, and whether spinning hurts on one core.

clients=()

# start_vds COUNT, start_vsw COUNT: serves the channels c0, c1 and so on.
start_vds() {
  local channel
  for ((channel = 0; channel < $1; channel++)); do
    printf '[[disk]]\nchannel = "c%d"\nstore = "image"\n' "$channel"
  done >vds.toml
  serve vds --config vds.toml --control control
}

start_vsw() {
  # shellcheck disable=SC2046 # Each word is an argument.
  serve vsw --control control $(seq -f '--port c%g' 0 $(($1 - 1)))
}

idle_vds() { exec vdc set-access "c$1" clear --hold 3600 >/dev/null; }
idle_vsw() { exec vnet up "c$1" --ip "10.0.$(($1 / 200)).$(($1 % 200 + 1))/16" 2>/dev/null; }

has_clients() { [ "$(vioctl status --control control --json | jq '[.. | objects | select(.protocol)] | length')" = "$1" ]; }

# connect_idle DAEMON FIRST END
connect_idle() {
  local channel
  for ((channel = $2; channel < $3; channel++)); do
    spawn "idle_$1" "$channel"
    clients+=("$spawned")
  done
  wait_until has_clients $(($3 - $2))
  sleep 1
}

stop_all() {
  local client
  for client in "${clients[@]}"; do stop "$client" KILL || true; done
  clients=()
  stop "$server"
}

# busy_vds NUMBER [DEPTH], busy_vsw NUMBER: prints a rate. The switch's takes two channels.
busy_vds() { vdc bench "c$1" --depth "${2:-32}" --seconds "$seconds" --verify image --json | jq .iops; }
busy_vsw() { vnet bench "c$((2 * $1))" "c$((2 * $1 + 1))" --frame-size 64 --seconds "$seconds" --json | jq .received_pps; }

# among DAEMON BUSY TOTAL
among() {
  "start_$1" "$3"
  connect_idle "$1" "$2" "$3"
  counting_cpu "busy_$1" 0 >result
  value=$(cat result)
  stop_all
}

resident_kib() { awk '/^VmRSS/ { print $2 }' "/proc/$server/status"; }
ticks() { awk '{ print $14 + $15 }' "/proc/$server/stat"; }

idle_cost() {
  local count base before
  is_wanted "$1, idle" || return 0
  for count in 1 64 256; do
    "start_$1" "$count"
    connect_idle "$1" 0 "$count"
    if [ "$count" = 1 ]; then
      base=$(resident_kib)
    else
      limit "$1, idle: resident memory for each of $count channels" KiB $((($(resident_kib) - base) / (count - 1))) "under 1024"
    fi
    if [ "$count" = 256 ]; then
      before=$(ticks)
      sleep 10
      limit "$1, idle: processor time with 256 channels" "% of a core" \
        "$(jq -n "($(ticks) - $before) * 10 / $(getconf CLK_TCK)")" "under 1"
    fi
    stop_all
  done
}

# fairness DAEMON CLIENTS
fairness() {
  local number busy=() title="$1, 16 busy channels: the slowest client's rate"
  is_wanted "$title" || return 0
  "start_$1" 16
  for ((number = 0; number < $2; number++)); do
    spawn "busy_$1" "$number" >"share$number"
    busy+=("$spawned")
  done
  for number in "${busy[@]}"; do wait "$number"; done
  limit "$title" "of the mean" "$(jq -s 'min * length / add' share*)" "over 0.5"
  rm share*
  stop_all
}

# on_one_core on|off DAEMON [DEPTH]
on_one_core() {
  local allowed
  allowed=$(taskset -p $$ | sed 's/.* //')
  taskset -cp 0 $$ >/dev/null
  LDOMS_SPIN=$1 "start_$2" 2
  LDOMS_SPIN=$1 counting_cpu "busy_$2" 0 "${3:-}" >result
  value=$(cat result)
  stop_all
  taskset -p "$allowed" $$ >/dev/null
}

new_image image 1G
compare "vds, one busy disk among 255 idle" IOPS crowded "among vds 1 256" alone "among vds 1 1" 0.9
compare "vsw, two busy ports among 254 idle" frames/s crowded "among vsw 2 256" alone "among vsw 2 2" 0.9
for depth in 1 32; do
  compare "vds and vdc on one core, depth $depth" IOPS spinning "on_one_core on vds $depth" \
    "no spinning" "on_one_core off vds $depth" 1.0
done
compare "vsw and vnet on one core" frames/s spinning "on_one_core on vsw" "no spinning" "on_one_core off vsw" 1.0
idle_cost vds
idle_cost vsw
fairness vds 16
fairness vsw 8
rm image
