# shellcheck shell=bash
# Test hosts, each a network namespace, and the traffic between them. Host number N has the
# addresses 192.0.2.N and 2001:db8::N. Sockets and logs are in the current folder.

namespace_prefix=ldoms-net-$$-
hosts=()
declare -A daemons=() numbers=()

on() { ip netns exec "$namespace_prefix$1" "${@:2}"; }

new_host() {
  ip netns add "$namespace_prefix$1"
  hosts+=("$1")
  # Without duplicate detection, an IPv6 address works at once.
  on "$1" sysctl -qw net.ipv6.conf.default.accept_dad=0
  on "$1" ip link set lo up
}

remove_hosts() {
  local host
  for host in "${hosts[@]}"; do ip netns delete "$namespace_prefix$host"; done
  hosts=()
}

# start NAME HOST COMMAND...: runs a command in the background, with its output in NAME.log.
start() {
  : >"$1.log"
  spawn ip netns exec "$namespace_prefix$2" "${@:3}" >>"$1.log" 2>&1
  daemons[$1]=${spawned:?}
}

# Waits for a command to end by itself, and returns its exit status.
await() {
  local pid=${daemons[$1]}
  unset "daemons[$1]"
  wait "$pid" 2>/dev/null
}

quit() {
  kill -TERM "${daemons[$1]}"
  await "$1" || fail "$1 ended with status $?"
}

crash() {
  stop "${daemons[$1]}" KILL || true
  unset "daemons[$1]"
}

logged() { wait_until grep -qF -- "$2" "$1.log"; }

# switch HOST ARGUMENT...
switch() {
  [ -e "/run/netns/$namespace_prefix$1" ] || new_host "$1"
  start "$1" "$1" vsw "${@:2}"
  logged "$1" ready
}

# guest NAME NUMBER [OPTION...]: a host whose vnet0 is connected to the port called NAME.
guest() {
  new_host "$1"
  start "$1" "$1" vnet tap "$1" --name vnet0 "${@:3}"
  logged "$1" 'vnet0 is up'
  number "$1" "$2" vnet0
}

# number HOST NUMBER INTERFACE
number() {
  numbers[$1]=$2
  on "$1" ip address add "$(ipv4 "$1")/24" dev "$3"
  on "$1" ip address add "$(ipv6 "$1")/64" dev "$3" nodad
}

ipv4() { echo "192.0.2.${numbers[$1]}"; }
ipv6() { echo "2001:db8::${numbers[$1]}"; }

# bridge_together HOST INTERFACE...
bridge_together() {
  local interface
  on "$1" ip link add name br0 up type bridge
  for interface in "${@:2}"; do on "$1" ip link set dev "$interface" master br0 up; done
}

# cable HOST HOST: gives each an eth0 that leads to the other.
cable() {
  on "$1" ip link add name eth0 up type veth peer name eth0 netns "$namespace_prefix$2"
  on "$2" ip link set dev eth0 up
}

# property HOST INTERFACE FILE
property() { on "$1" cat "/sys/class/net/$2/$3"; }
has() { [ "$(property "$1" "$2" "$3")" = "$4" ]; }

# check WHAT EXPRESSION
check() { (($2)) || fail "$1: $2 is false"; }

# pings FROM TO [OPTION...]: over IPv4 and IPv6.
pings() {
  wait_until on "$1" ping -c 1 -W 1 "${@:3}" "$(ipv4 "$2")"
  wait_until on "$1" ping -c 1 -W 1 "${@:3}" "$(ipv6 "$2")"
}

# Not even a broadcast or a multicast gets through, or TO would know its neighbour.
is_cut_off() {
  local family
  for family in ipv4 ipv6; do
    ! on "$1" ping -c 2 -i 0.1 -W 0.3 "$($family "$2")" >/dev/null || fail "$1 reaches $2"
    [ -z "$(on "$2" ip neighbour show to "$($family "$1")")" ] || fail "$2 has heard of $1"
  done
}

is_listening() { [ -n "$(on "$1" ss -Hltn "sport = $2")" ]; }

# copies FROM TO ipv4|ipv6: the file `data` arrives whole, and no checksum was wrong on the way.
copies() {
  local address errors
  address=$($3 "$2")
  start receiver "$2" timeout 60 socat -u TCP6-LISTEN:5000,reuseaddr CREATE:copy
  wait_until is_listening "$2" 5000
  [ "$3" = ipv4 ] || address="[$address]"
  on "$1" timeout 60 socat -u OPEN:data "TCP:$address:5000" || fail "$1 cannot send to $2"
  await receiver || fail "$2 cannot receive from $1"
  cmp data copy
  rm copy
  errors=$(on "$2" nstat -asz | awk '/CsumErrors|InHdrErrors/ { n += $2 } END { print n }')
  check "damaged packets at $2" "$errors == 0"
}

# Datagrams are not sent again, so each one's checksum must be right. Short ones are padded.
sends_datagrams() {
  local size
  start receiver "$2" socat -u UDP6-RECV:5000 CREATE:copy
  wait_until is_bound "$2" 5000
  : >wanted
  for size in 1 333 1400; do
    head -c "$size" data >datagram
    cat datagram datagram >>wanted
    on "$1" socat -u OPEN:datagram "UDP:$(ipv4 "$2"):5000"
    on "$1" socat -u OPEN:datagram "UDP:[$(ipv6 "$2")]:5000"
    wait_until cmp wanted copy
  done
  crash receiver
  rm copy
}

is_bound() { [ -n "$(on "$1" ss -Hlun "sport = $2")" ]; }

# measure FROM TO [OPTION...]: leaves iperf3's rate, in Mbit/s, in $rate.
measure() {
  start receiver "$2" timeout 60 iperf3 --server --one-off
  wait_until is_listening "$2" 5201
  on "$1" timeout 60 iperf3 --client "$(ipv4 "$2")" --time 2 --json "${@:3}" >rate.json ||
    fail "iperf3: $(jq -r .error rate.json)"
  await receiver
  rate=$(jq '.end.sum_received.bits_per_second / 1e6 | ceil' rate.json)
  check "iperf3 from $1 to $2" "$rate > 0"
}

# mean_frame HOST rx|tx: the mean length of the frames that vnet0 has carried.
mean_frame() {
  echo $(($(property "$1" vnet0 "statistics/$2_bytes") / $(property "$1" vnet0 "statistics/$2_packets")))
}

# scene FUNCTION: runs it, then checks that every daemon ends well and takes its sockets along.
scene() {
  local name
  step "${1//_/ }"
  "$1"
  for name in "${!daemons[@]}"; do quit "$name"; done
  [ -z "$(find . -type s)" ] || fail "sockets are left: $(find . -type s)"
  remove_hosts
  rm -f ./*.log
}

# Only a scene that failed leaves any.
show_logs() { find . -name '*.log' ! -name apt.log -exec tail -v -n 15 {} + >&2; }
