# shellcheck shell=sh
# Runs in the guest, where the ldcdev module is loaded on the loopback.
ldc=/dev/ldc

# serve LOG PROGRAM...: starts a daemon, waits until it is ready, and leaves its id in $daemon.
serve() {
  log=$1
  shift
  : >"$log"
  "$@" 2>>"$log" &
  daemon=$!
  (wait_until grep -q ready "$log") || fail "$(cat "$log")"
}

end() { kill "$1" && wait "$1"; }

# refused TEXT COMMAND...
refused() {
  text=$1
  shift
  if "$@" 2>error || ! grep -q "$text" error; then fail "$* did not say '$text': $(cat error)"; fi
}

step "the conformance suite"
vioctl conformance $ldc/unused-a $ldc/unused-b | tee answers
grep -q '^109 answers as on' answers
refused "answers differ" vioctl conformance $ldc/test-a $ldc/removed-b >/dev/null

step "the module's requests"
requests

step "vsw and vnet"
serve vsw.log vsw --md /description
switch=$daemon
grep -q 'ready; ports: 2' vsw.log || fail "$(cat vsw.log)"
refused "another process has the port open" vsw --port $ldc/vsw-port-0-0
refused "no such port" vsw --port $ldc/vsw-port-9-9
vnet up $ldc/vnet-port-0-0 --mac 00:14:4f:f8:00:01 --ip 192.0.2.1/24 &
host=$!
reach() {
  vnet ping $ldc/vnet-port-1-0 --mac 00:14:4f:f8:00:02 --ip 192.0.2.2/24 192.0.2.1 --size 1401 \
    --interval 0.01 "$@"
}
wait_until reach --count 1
for mode in dring rx-dring-data desc pkt; do
  reach --mode $mode --count 10 --timeout 60 | tail -n 1
done

step "a client outlives a switch that is killed"
kill -KILL "$switch"
wait "$switch" || true
serve vsw.log vsw --port $ldc/vsw-port-0-0 --port $ldc/vsw-port-0-1
wait_until reach --count 1
end "$host"
end "$daemon"

step "unloading"
rmmod ldcdev
[ ! -e $ldc ] || fail "devices are left: $(ls $ldc)"
