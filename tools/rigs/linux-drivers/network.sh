# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh, cross.sh and build.sh set the variables.
# sunvnet against vsw, and vnet against ldmvsw.
#
# Host N is a network namespace with the addresses 192.0.2.N and 2001:db8::N on a TAP interface,
# behind which is a driver or our vnet. So the traffic is real, and its checksums are verified.

# Ten laps of a ring of 512, and some.
lap_frames=6000
# The namespace of each host, and the process behind its interface.
declare -A namespaces clients
namespace_count=0

on() { ip netns exec "${namespaces[$1]}" "${@:2}"; }

# new_host N PROGRAM [ARGUMENT...]: on the channel portN.sock, or on $channel if that is set.
new_host() {
  local number=$1 program=$2 mac=02:00:00:00:00:0$1 path=${channel:-$work/port$1.sock} command
  local namespace=ldoms-drivers-$$-$((++namespace_count)) trace=$work/host$1.pcapng
  ip netns add "$namespace"
  on_exit ip netns delete "$namespace"
  namespaces[$number]=$namespace
  ip -n "$namespace" -batch - <<END
tuntap add tap0 mode tap
link set tap0 address $mac up
address add 192.0.2.$number/24 dev tap0
address add 2001:db8::$number/64 dev tap0 nodad
END
  # Otherwise the size of a large send follows the speed of the machine.
  on "$number" sysctl -q net.ipv4.tcp_congestion_control=reno net.ipv4.tcp_min_tso_segs=32
  # Otherwise each ping gets the replies to all the others, and may have no room for its own.
  on "$number" sysctl -q net.ipv4.ping_group_range="0 0"
  case $program in
    vnet) command=(vnet tap "$path" --name tap0 --mac "$mac" --trace "$trace" "${@:3}") ;;
    *) command=("${qemu_sparc64[@]}" "$drivers/$program" "$path" tap0) ;;
  esac
  start "host$number" ip netns exec "$namespace" "${command[@]}"
  clients[$number]=$spawned
}

# await_driver N VERSION
await_driver() {
  wait_until logged "host$1" "^up "
  expect_log "host$1" "^up protocol=$2 "
}

# reaches FROM ADDRESS
reaches() { on "$1" ping -q -c 1 -W 1 "$2" >/dev/null; }

# Whether every echo request that host N has sent since `nstat -n` has had its reply.
all_answered() {
  on "$1" nstat -sz IcmpOutEchos IcmpInEchoReps | awk '/^Icmp/ { n[++i] = $2 } END { exit !(n[1] && n[1] == n[2]) }'
}

# check_sizes FROM TO FIRST LAST: one ping for each payload size.
check_sizes() {
  seq "$3" "$4" | on "$1" xargs -P 16 -I % ping -q -n -c 1 -W 30 -M "do" -s % "192.0.2.$2" >/dev/null ||
    fail "host $1 lost a ping to host $2 in the sweep of sizes"
}

# check_laps FROM TO: with more frames in flight than Linux takes in one poll, and none lost.
check_laps() {
  on "$1" nstat -n
  on "$1" ping -q -n -f -l 100 -c "$lap_frames" -w 60 "192.0.2.$2" >/dev/null ||
    fail "host $1 got too few replies from host $2"
  wait_until all_answered "$1"
}

# check_stream FROM TO ADDRESS: a TCP transfer, which makes large sends where they are agreed.
check_stream() {
  spawn ip netns exec "${namespaces[$2]}" timeout 60 \
    socat -u TCP6-LISTEN:7000,reuseaddr,ipv6only=0 "CREATE:$work/received"
  on "$1" timeout 60 socat -u "$work/stream" "TCP:$3:7000,retry=500,interval=0.02" ||
    fail "host $1 could not send to host $2"
  wait "$spawned" || fail "host $2 did not receive all from host $1"
  cmp "$work/stream" "$work/received"
}

# check_traffic A B: everything, in both directions.
check_traffic() {
  wait_until reaches "$1" "192.0.2.$2"
  wait_until reaches "$2" "2001:db8::$1"
  check_sizes "$1" "$2" 0 1472
  check_laps "$1" "$2"
  check_stream "$1" "$2" "192.0.2.$2"
  check_stream "$2" "$1" "192.0.2.$1"
  check_stream "$1" "$2" "[2001:db8::$2]"
  check_stream "$2" "$1" "[2001:db8::$1]"
}

misses() { ! reaches "$@"; }

# check_multicast FROM TO: the switch delivers to a group's address only while TO is a member.
check_multicast() {
  local group=01:00:5e:01:02:0$2 alias=192.0.2.10$2
  on "$2" ip address add "$alias/24" dev tap0
  on "$1" ip neighbour add "$alias" lladdr "$group" dev tap0
  on "$2" ip maddress add "$group" dev tap0
  wait_until reaches "$1" "$alias"
  on "$2" ip maddress delete "$group" dev tap0
  wait_until misses "$1" "$alias"
}

# Stops a host's driver, which must have had nothing to complain of.
stop_driver() {
  stop "${clients[$1]}" || fail "the driver of host $1 has died"
  tail -n 1 "$work/host$1.log"
  ! logged "host$1" "^error: " || fail "the driver of host $1 logged an error"
  expect_counter "host$1" dropped -eq 0
  expect_counter "host$1" resets -eq "${2:-0}"
}

stop_vnet() { stop_and_check "host$1" "${clients[$1]}"; }

start_switch() {
  start vsw vsw "--port=$work"/port{1,2,3}.sock --trace "$work/vsw.pcapng" "$@"
  switch=$spawned
  wait_until test -S "$work/port3.sock"
}

stop_switch() { stop_and_check vsw "$switch"; }

check_switch() {
  local version=$1 host
  step "sunvnet, on vsw at $version, with a second sunvnet and with vnet"
  start_switch --protocol "$version"
  new_host 1 sunvnet
  new_host 2 sunvnet
  new_host 3 vnet
  await_driver 1 "$version"
  await_driver 2 "$version"
  check_traffic 1 2
  check_traffic 1 3
  check_multicast 3 1
  check_multicast 1 2
  for host in 1 2; do
    stop_driver "$host"
    expect_counter "host$host" sent -gt "$lap_frames"
    expect_counter "host$host" received -gt "$lap_frames"
    [ "$version" = 1.8 ] || continue
    expect_counter "host$host" large_sent -gt 0
    expect_counter "host$host" longest_received -gt 8192
  done
  stop_vnet 3
  stop_switch
}

check_large_sends_are_cut() {
  step "vsw cuts sunvnet's large sends for a port that takes none"
  start_switch
  new_host 1 sunvnet
  new_host 3 vnet --protocol 1.6
  await_driver 1 1.8
  check_stream 1 3 192.0.2.3
  check_stream 1 3 "[2001:db8::3]"
  stop_driver 1
  expect_counter host1 large_sent -gt 0
  stop_vnet 3
  stop_switch
}

check_jumbo_frames_and_restart() {
  local host
  step "sunvnet carries jumbo frames, and carries on after vsw is killed"
  start_switch --mtu 16000
  for host in 1 2; do
    new_host "$host" sunvnet
    on "$host" ip link set tap0 mtu 16000
    await_driver "$host" 1.8
  done
  wait_until reaches 1 192.0.2.2
  check_sizes 1 2 15900 15972
  stop "$switch" KILL || true
  start_switch --mtu 16000
  wait_until reaches 1 192.0.2.2
  check_laps 1 2
  # Neighbour discovery needs the multicast groups, which Linux does not announce again.
  wait_until reaches 1 2001:db8::2
  stop_driver 1 1
  stop_driver 2 1
  stop_switch
}

check_stalled_switch() {
  step "sunvnet fills its ring while vsw stands still, and loses nothing"
  start_switch
  new_host 1 sunvnet
  new_host 2 sunvnet
  wait_until reaches 1 192.0.2.2
  on 1 nstat -n
  kill -STOP "$switch"
  on 1 ping -q -n -l 700 -c 700 -W 0.1 192.0.2.2 >/dev/null && fail "vsw did not stand still"
  wait_until logged host1 "^the ring has filled"
  kill -CONT "$switch"
  wait_until all_answered 1
  stop_driver 1
  stop_driver 2
  stop_switch
}

# kill_unnoticed PROCESS: host 1 learns of it only by trying to send. Linux then clears its queues,
# but takes the link for still up, and goes on sending data to whoever comes next.
kill_unnoticed() {
  stop "$1" KILL || true
  wait_until has_failed_to_send
}

has_failed_to_send() { misses 1 192.0.2.2 && logged host1 "^ldc_abort"; }

# stop_after_missed_reset NAME PROCESS: here Linux does break the protocol, and the trace must tell.
stop_after_missed_reset() {
  stop "$2" || fail "$1 did not end cleanly"
  ldc-trace check "$work/$1.pcapng" >"$work/check.log" 2>&1 || true
  expect_log check "the peer missed the last reset"
}

check_unnoticed_restarts() {
  step "sunvnet recovers when it misses the interrupt for the death of vsw"
  start_switch
  LATE_INTERRUPTS=1 new_host 1 sunvnet
  new_host 2 vnet
  wait_until reaches 1 192.0.2.2
  kill_unnoticed "$switch"
  start_switch
  wait_until reaches 1 192.0.2.2
  stop "${clients[1]}" || fail "sunvnet has died"
  stop_vnet 2
  stop_after_missed_reset vsw "$switch"

  step "ldmvsw recovers when it misses the interrupt for the death of vnet"
  local channel=$work/late.sock
  LATE_INTERRUPTS=1 new_host 1 ldmvsw
  wait_until test -S "$channel"
  new_host 2 vnet
  wait_until reaches 1 192.0.2.2
  kill_unnoticed "${clients[2]}"
  new_host 2 vnet
  wait_until reaches 1 192.0.2.2
  stop "${clients[1]}" || fail "ldmvsw has died"
  stop_after_missed_reset host2 "${clients[2]}"
}

check_ldmvsw() {
  local channel=$work/ldmvsw.sock version
  step "vnet on ldmvsw"
  new_host 1 ldmvsw
  wait_until test -S "$channel"
  new_host 2 vnet
  await_driver 1 1.8
  check_traffic 1 2
  stop_vnet 2
  for version in 1.0 1.3 1.6 1.8; do
    step "a new vnet on the same ldmvsw, at $version"
    timeout 60 vnet ping "$channel" --protocol "$version" --mac 02:00:00:00:00:02 \
      --ip 192.0.2.2/24 192.0.2.1 --count 600 --interval 0 --timeout 30 >"$work/ping.log" 2>&1 ||
      fail "vnet at $version cannot ping through ldmvsw"
    expect_log host1 "^up protocol=$version "
  done
  stop "${clients[1]}" || fail "ldmvsw has died"
  tail -n 1 "$work/host1.log"
}

test_network() {
  local version
  export NSTAT_HISTORY=$work/nstat
  head -c 1M /dev/urandom >"$work/stream"
  for version in 1.8 1.6 1.3 1.0; do check_switch "$version"; done
  check_large_sends_are_cut
  check_jumbo_frames_and_restart
  check_stalled_switch
  check_unnoticed_restarts
  check_ldmvsw
}
