# shellcheck shell=bash disable=SC2154,SC2034 # `run` and compare.sh set and read the variables.
# vds and vdc against QEMU's storage daemon, and against fio on the file itself.

# vdisk IMAGE OP BYTES DEPTH [VDS OPTION...]
vdisk() {
  serve vds --listen disk "$1" "${@:5}"
  counting_cpu vdc bench disk --op "$2" --block-size "$3" --depth "$4" --seconds "$seconds" --verify "$1" --json >result
  value=$(jq .iops result)
  stop "$server"
}

# storage_daemon IMAGE OP BYTES DEPTH. Its cache is write-back.
storage_daemon() {
  spawn qemu-storage-daemon --object iothread,id=io,poll-max-ns=1000000 \
    --blockdev "file,node-name=image,filename=$1,aio=io_uring" \
    --export vhost-user-blk,id=export,node-name=image,addr.type=unix,addr.path=vhost,writable=on,iothread=io
  wait_until test -S vhost
  counting_cpu "$cache/blkio/release/blkio-client" vhost "$2" "$3" "$4" "$seconds" "$1" >result
  value=$(cat result)
  stop "$spawned"
}

# fio_itself IMAGE OP BYTES DEPTH [FIO OPTION...]. Without --iomem, its buffers are not aligned, and slow.
fio_itself() {
  counting_cpu fio --name bench --filename "$1" --rw "rand$2" --bs "$3" --iodepth "$4" --ioengine io_uring \
    --iomem mmap --norandommap --randrepeat 0 --invalidate 0 --gtod_reduce 1 --time_based \
    --runtime "$seconds" --output-format json --output result "${@:5}"
  value=$(jq ".jobs[0].$2.iops" result)
}

install_packages fio
type qemu-storage-daemon >/dev/null 2>&1 || install_packages qemu-system-common
cargo build --quiet --locked --release --manifest-path "$bench/blkio-client/Cargo.toml" --target-dir "$cache/blkio"
qemu="qemu-storage-daemon $(qemu-storage-daemon --version | sed -n '1s/.*version \([0-9.]*\).*/\1/p')"
[ "$(stat -fc %T .)" != tmpfs ] || fail "$work is on tmpfs; set TMPDIR to a folder on a disk"
new_image image 1G
mkdir memory
mount -t tmpfs -o size=1100M tmpfs memory
on_exit umount "$work/memory"
cp image memory/image

compare "4 KiB cached reads, depth 32" IOPS vds "vdisk image read 4096 32" \
  "$qemu" "storage_daemon image read 4096 32" 2.0 \
  "fio on the file" "fio_itself image read 4096 1 --ioengine psync" null
compare "4 KiB cached reads, depth 1" IOPS vds "vdisk image read 4096 1" \
  "$qemu" "storage_daemon image read 4096 1" 1.5
compare "128 KiB cached reads, depth 8" IOPS vds "vdisk image read 131072 8" \
  "$qemu" "storage_daemon image read 131072 8" 1.0 \
  "fio on the file" "fio_itself image read 131072 1 --ioengine psync" 0.9
compare "4 KiB write-back writes on tmpfs, depth 32" IOPS vds "vdisk memory/image write 4096 32 --cache writeback" \
  "$qemu" "storage_daemon memory/image write 4096 32" 1.5
compare "4 KiB O_DIRECT reads, depth 32" IOPS vds "vdisk image read 4096 32 --direct" \
  "fio on the file" "fio_itself image read 4096 32 --direct 1 --registerfiles --fixedbufs" 0.9
compare "4 KiB write-through writes, depth 32" IOPS vds "vdisk image write 4096 32" \
  "fio on the file, O_DSYNC" "fio_itself image write 4096 32 --sync dsync" 0.9
rm image memory/image
