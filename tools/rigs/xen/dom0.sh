# shellcheck shell=dash
# dom0: starts Xen's daemons, the backend and the guest, and runs the parts.

# shellcheck source=tools/rigs/xen/checks.sh
. /etc/checks.sh

step() { echo "== $* ($(cut -d . -f 1 /proc/uptime) s)"; }

fail() {
  echo "FAILED: $*" >&2
  tail -n 30 /tmp/backend.log >&2
  xenstore-ls -f /local/domain/0/backend >&2
  exit 1
}

# Shows the guest's console up to the status of its command.
await_guest() {
  local line
  # shellcheck disable=SC3045 # Busybox has it.
  while read -r -t 300 line <&3; do
    case $line in
    *"@status 0"*) return ;;
    *"@status "* | "guest exit status"* | *"Kernel panic"*) fail "in the guest: $1" ;;
    *) echo "$line" ;;
    esac
  done
  fail "the guest has not finished: $1"
}

# Runs a command in the guest. Its lines are joined.
guest() {
  echo "$*" | tr '\n' ' ' >&3
  echo >&3
  await_guest "$*"
}

start_backend() {
  RUST_LOG=info vio-bridge xen serve --measure-interval 0.5 2>>backend.log 3<&- &
  backend=$!
}

stop_backend() {
  kill "$backend"
  wait "$backend" || fail "the backend ended with status $?"
}

image() { rm -f "$1" && truncate -s "$2" "$1"; }
attach() { vio-bridge xen attach guest "$@" --timeout 120; }
detach() { vio-bridge xen detach guest "$@" --timeout 120; }
# xl gives a guest 10 s to close a disk, which may be too few under emulation.
xl_detach() { wait_until xl block-detach guest "$1"; }

# attach_to_blkback IMAGE DEVICE: through /dev/loop0.
attach_to_blkback() {
  cat >/etc/xen/scripts/block-loop <<'END'
#!/bin/sh
[ "$1" != add ] || xenstore-write "$XENBUS_PATH/physical-device" 7:0
END
  chmod +x /etc/xen/scripts/block-loop
  losetup /dev/loop0 "$1"
  xl block-attach guest "vdev=$2,backendtype=phy,script=block-loop,target=/dev/loop0"
}

# The backend's account of the connection that ended last matches each pattern.
last_connection() {
  grep disconnecting: backend.log | tail -n 1 | tee connection
  matches connection "$@"
}

# The image has the file system that the guest's file_system made.
check_file_system() {
  says "e2fsck -fn $1" 'files'
  guest "[ \$(sum <noise) = $(debugfs -R 'cat file' "$1" 2>/dev/null | sum) ]"
}

# The image has what the guest's large_transfers wrote.
check_noise() { guest "[ \$(sum <noise) = $(dd if="$1" bs=2M skip=8 count=1 status=none | sum) ]"; }

# The backend has no image open, and no page of a guest mapped.
holds_nothing() {
  stat -c %N "/proc/$backend/fd/"* >descriptors &&
    ! grep '\.img' descriptors && ! grep gntdev "/proc/$backend/maps"
}

# restart_under_load DEVICE...
restart_under_load() {
  local device
  guest "rm -f enough rounds-* ended-*; for device in $*; do keep_busy \$device & done"
  for _ in 1 2; do
    for device; do guest "makes_progress $device"; done
    stop_backend
    start_backend
  done
  for device; do guest "makes_progress $device"; done
  guest "touch enough; for device in $*; do wait_until test -e ended-\$device; done"
}

mkdir -p /run/xen /run/xenstored /var/lib/xen /var/lib/xenstored /var/log/xen /var/lock
ln -s /run /var/run
touch /etc/xen/xl.conf
mount -t xenfs xenfs /proc/xen
xenstored --pid-file /run/xenstored.pid
wait_until test -S /run/xenstored/socket
xen-init-dom0
xenconsoled
start_backend
wait_until grep serving backend.log
refuses 'vio-bridge xen serve' 'another backend is running'

step "xl starts a guest with a disk of ours"
image xl.img 32M
cat >guest.cfg <<'END'
name = "guest"
type = "pv"
memory = 640
vcpus = 2
cpus = [ "1", "0" ]
driver_domain = 1
kernel = "/vmlinuz"
ramdisk = "/initramfs"
extra = "console=hvc0 loglevel=5 mitigations=off tsc=nowatchdog cryptomgr.notests"
disk = [ "vdev=xvda,backendtype=tap,script=block-vio,target=/tmp/xl.img" ]
END
xl create -q -p -e guest.cfg
id=$(xl domid guest)
wait_until xenstore-read "/local/domain/$id/console/tty"
exec 3<>"$(xenstore-read "/local/domain/$id/console/tty")"
xl vcpu-pin 0 0 0
xl unpause guest
await_guest booting
# With these parameters, blkfront sets 128 MiB aside for a disk that has persistent grants.
guest "load_blkfront max_ring_page_order=1 max_queues=2 max_indirect_segments=256; present xvda"
guest "large_transfers xvda"
xl_detach xvda
guest "absent xvda"
check_noise xl.img
holds_nothing || fail "the backend has kept xl's disk"

read -r parts </etc/parts
for part in $parts; do
  # shellcheck disable=SC1090 # The parts are checked on their own.
  . "/etc/$part.sh"
done
stop_backend
