# shellcheck shell=sh
# Runs in the guest, where the ldcdev module is loaded on the loopback.
ldc=/dev/ldc
# No progress bars.
export TERM=dumb

# Busybox's takes a second for every few MiB.
cmp() { /usr/bin/cmp "$@"; }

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

is_asleep() { awk '/^State:/ && $2 != "S" {exit 1}' /proc/"$1"/task/*/status; }

bytes_moved() {
  vioctl metrics --control control | awk '/^[a-z_]*_bytes_total/ {sum += $NF} END {print sum}'
}

has_moved() { [ "$(bytes_moved)" -gt "$1" ]; }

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

step "vds and vdc"
for name in first second; do dd if=/dev/urandom of=$name bs=1M count=8 status=none; done
dd if=first of=cd.img bs=1M count=1 status=none
truncate -s 8M disk.img
serve vds.log vds --md /description --control control
grep -q 'ready; ports: 2' vds.log || fail "$(cat vds.log)"
disk=$ldc/vdc-port-0-0
vdc write $disk --input first
cmp first disk.img
vdc read $disk | cmp - first
vdc write $disk --mode desc --input second
cmp second disk.img
vdc read $ldc/vdc-port-1-0 --mode desc | cmp - cd.img
refused read-only vdc write $ldc/vdc-port-1-0 --input cd.img
wait_until is_asleep "$daemon"

step "a client is killed in mid-transfer"
for operation in read write; do
  before=$(bytes_moved)
  vdc bench $disk --op $operation --block-size 128k --depth 8 --seconds 600 &
  wait_until has_moved $((before + 1048576))
  kill -KILL $!
  wait $! || true
  vdc read $disk | cmp - disk.img
done

step "the server is killed in mid-transfer, and no write is lost"
for count in 1 2 3 4 5 6 7 8 9; do echo $count && cat first; done >long
truncate -s 70M long disk.img
mkfifo pipe
vdc write $disk --timeout 120 <pipe &
client=$!
exec 3>pipe
# vdc sends nothing until it has read 64 MiB. By 66, some are acknowledged and some are in flight.
dd if=long bs=1M count=66 status=none >&3
kill -KILL "$daemon"
wait "$daemon" || true
cmp -n 512 long disk.img
if cmp -s long disk.img; then fail "the transfer had ended"; fi
dd if=long bs=1M skip=66 status=none >&3 &
exec 3>&-
serve vds.log vds --listen $ldc/vds-port-0-0 disk.img
wait "$client"
cmp long disk.img

step "the server outlives its port"
echo vds-port-0-0 >/sys/module/ldcdev/parameters/remove
wait_until grep -q "the port was removed" vds.log
end "$daemon"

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
wait_until is_asleep "$switch"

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
