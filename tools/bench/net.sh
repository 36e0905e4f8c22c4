# shellcheck shell=bash disable=SC2154,SC2034 # `run` and compare.sh set and read the variables.
# vsw against DPDK's testpmd. In both, one process forwards between two shared-memory ports, and
# another sends on both and counts what arrives.

switched() {
  serve vsw --port a --port b
  counting_cpu vnet bench a b --frame-size "$1" --seconds "$seconds" --json >result
  value=$(jq .received_pps result)
  stop "$server"
}

# testpmd server|client CORE OPTION...
testpmd() {
  local memif="role=$1,socket=$work/memif,socket-abstract=no"
  exec stdbuf -oL dpdk-testpmd --no-huge -m 256 --no-pci --no-shconf --no-telemetry --lcores "0@$2,1@$2" \
    --file-prefix "bench-$$-$1" --vdev "net_memif0,id=0,$memif" --vdev "net_memif1,id=1,$memif" \
    -- --total-num-mbufs 8192 --burst 64 --stats-period 1 "${@:3}" >"$1.log" 2>&1
}

has_reports() { [ "$(grep -c Rx-pps client.log)" -ge "$1" ]; }

dpdk() {
  local forwarder
  : >client.log
  spawn testpmd server 0 --forward-mode io
  forwarder=$spawned
  wait_until test -S memif
  # Flowgen leaves out the four bytes of the CRC, which our frames do not count.
  spawn testpmd client 1 --forward-mode flowgen --flowgen-clones 0 --txpkts $(($1 + 4))
  wait_until has_reports 4
  counting_cpu sleep "$seconds"
  wait_until has_reports $((4 + 2 * seconds))
  value=$(awk '/Rx-pps/ && ++n > 4 && n <= 4 + 2 * s { sum += $2 } END { printf "%d", sum / s }' s="$seconds" client.log)
  stop "$spawned" INT
  stop "$forwarder" INT
  rm -f memif
}

install_packages dpdk-dev librte-net-memif23 librte-mempool-ring23
testpmd="dpdk-testpmd $(dpkg-query -W -f '${source:Upstream-Version}' dpdk-dev), memif"
compare "64-byte frames" "frames/s" vsw "switched 64" "$testpmd" "dpdk 64" 0.8
compare "1500-byte frames" "frames/s" vsw "switched 1500" "$testpmd" "dpdk 1500" 1.2
