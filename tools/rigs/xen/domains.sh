# shellcheck shell=dash disable=SC2154 # dom0.sh sets $id.
# A driver domain, and the end of the guest.

step "the guest is a driver domain, and serves dom0"
guest "truncate -s 8M own.img; vio-bridge xen serve >serve.log 2>&1 & echo \$! >serve.pid"
vio-bridge xen attach 0 xvdz /tmp/own.img --backend guest --timeout 120
wait_until test -b /dev/xvdz
dd if=/vmlinuz of=/dev/xvdz bs=1M count=1 oflag=direct status=none
vio-bridge xen detach 0 xvdz --backend guest --timeout 120
guest "[ \$(head -c 1048576 own.img | sum) = $(head -c 1048576 /vmlinuz | sum) ]; kill \$(cat serve.pid)"

step "a guest that is destroyed in mid-I/O leaves no grant mapped and no image open"
image a.img 32M
image s.img 32M
attach xvdf a.img
attach 1:0:0:0 s.img
guest "rm -f enough rounds-*; for disk in xvdf sda; do present \$disk; keep_busy \$disk & done;
  makes_progress xvdf; makes_progress sda"
! holds_nothing >/dev/null || fail "the backend seems to hold nothing of a running guest"
xl destroy guest
wait_until holds_nothing
# Xen keeps a dead domain for as long as one of its pages is mapped.
wait_until eval "! xl list $id"
wait_until eval "! xenstore-ls -f /local/domain/0/backend | grep /$id/"
