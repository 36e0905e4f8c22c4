# shellcheck shell=bash disable=SC2154,SC2034 # `run` and compare.sh set and read the variables.
# iperf3 between two network namespaces, joined by vsw, by vde_switch, or by the kernel's bridge.
# shellcheck source=tools/rigs/net/hosts.sh
. "$bench/../rigs/net/hosts.sh"

iperf() {
  local name
  pings a b
  counting_cpu measure a b --time "$seconds"
  value=$(jq '.end.sum_received.bits_per_second / 1e9' rate.json)
  for name in "${!daemons[@]}"; do crash "$name"; done
  remove_hosts
}

through_vsw() {
  switch service --port a --port b
  guest a 1
  guest b 2
  iperf
}

# adopt HOST NUMBER: makes a host, and moves to it the service's interface to-HOST.
adopt() {
  new_host "$1"
  wait_until on service ip link set dev "to-$1" netns "$namespace_prefix$1"
  on "$1" ip link set dev "to-$1" up
  number "$1" "$2" "to-$1"
}

# The switch holds both TAPs itself, which saves it two processes.
through_vde() {
  new_host service
  # It ends when its input does.
  [ -p console ] || mkfifo console
  start vde service sh -c 'exec "$@" <>console' sh vde_switch --sock "$(mktemp -d -p "$work")" --tap to-a --tap to-b
  adopt a 1
  adopt b 2
  iperf
}

through_bridge() {
  new_host service
  on service ip link add name port-a type veth peer name to-a
  on service ip link add name port-b type veth peer name to-b
  bridge_together service port-a port-b
  adopt a 1
  adopt b 2
  iperf
}

install_packages iproute2 iputils-ping iperf3 procps vde2
on_exit remove_hosts
compare "iperf3, TAP to TAP" Gbit/s vsw through_vsw vde_switch through_vde 4 "the kernel's bridge and veth" through_bridge null
rm -f a b console
