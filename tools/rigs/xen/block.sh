# shellcheck shell=dash
# Linux's blkfront.

step "blkfront: verified I/O and large requests on two queues, with persistent grants"
image a.img 32M
attach xvdb a.img
guest "present xvdb; verified_io xvdb; large_transfers xvdb"
detach xvdb
last_connection 'queues=2 ring_pages=2 persistent_grants=[1-9]' failures=0 most_segments=256
check_noise a.img

step "blkfront: the same with copied grants"
image a.img 32M
attach xvdb a.img --no-persistent-grants
guest "present xvdb; verified_io xvdb; large_transfers xvdb"
check_noise a.img

step "blkfront: discard"
[ "$(stat -c %b a.img)" -ge 4096 ] || fail "the image has no blocks to discard"
guest "blkdiscard /dev/xvdb; refuses 'blkdiscard -s /dev/xvdb' 'not supported'"
[ "$(stat -c %b a.img)" = 0 ] || fail "the image has kept its blocks"

step "blkfront: resize, and ext4 on the larger disk"
truncate -s 48M a.img
guest "wait_until holds /sys/block/xvdb/size 98304; file_system xvdb"
detach xvdb
last_connection 'persistent_grants=0 ' failures=0 most_segments=256
check_file_system a.img

# From here on, each disk has one queue of one page.
guest "absent xvdb; wait_until rmmod xen-blkfront; insmod /modules/xen-blkfront.ko max_queues=1"

step "blkfront: read-only, a CD-ROM, and blocks of 4096 bytes"
image b.img 32M
attach xvdb a.img --read-only
attach xvdc a.img --media cd
attach xvdd b.img --block-size 4k
guest "for disk in xvdb xvdc; do present \$disk; holds /sys/block/\$disk/ro 1;
  refuses \"dd if=noise of=/dev/\$disk\" 'not permitted|Read-only';
  done; reads_file_system xvdc"
guest "present xvdd; holds /sys/block/xvdd/queue/logical_block_size 4096;
  holds /sys/block/xvdd/size 65536; large_transfers xvdd"
for disk in xvdb xvdc xvdd; do detach "$disk"; done
last_connection 'queues=1 ring_pages=1 ' failures=0
check_noise b.img

step "blkfront: repeated attach and detach"
for round in 1 2 3 4 5; do
  attach xvdb b.img
  guest "present xvdb; echo round-$round | dd of=/dev/xvdb conv=sync,fsync status=none"
  detach xvdb
  guest "absent xvdb"
  says 'head -c 7 b.img' "^round-$round"
done
refuses 'attach xvdb missing.img' 'cannot open "/tmp/missing.img"'
holds_nothing || fail "the backend has kept something of a detached disk"

step "blkfront: a vDisk, with vds behind it"
image remote.img 32M
vds --listen channel remote.img 3<&- &
server=$!
wait_until test -S channel
attach xvdb ldc:channel
guest "present xvdb; file_system xvdb"
check_file_system remote.img

step "blkfront: the backend restarts under load"
attach xvdc b.img --no-persistent-grants
guest "present xvdc"
restart_under_load xvdb xvdc
guest "[ \$(sum <noise-xvdb) = $(head -c 262144 remote.img | sum) ]"
detach xvdb
detach xvdc
kill "$server"
wait "$server"

step "xl: attaching to a running guest, a store that is missing, and blkback beside us"
ours=backendtype=tap,script=block-vio
xl block-attach guest "vdev=xvdb,$ours,target=mem:32M"
attach_to_blkback a.img xvdc
guest "present xvdb; present xvdc; large_transfers xvdb;
  [ \$(head -c 4096 /dev/xvdc | sum) = $(head -c 4096 a.img | sum) ]"
xl_detach xvdb
xl_detach xvdc
losetup -d /dev/loop0
refuses "xl block-attach guest vdev=xvde,$ours,target=/missing" 'cannot open "/missing"'
