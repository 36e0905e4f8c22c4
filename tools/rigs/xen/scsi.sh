# shellcheck shell=dash
# Linux's scsifront, with sg3-utils as the judge of the SCSI target.

# answers COMMAND PATTERN...: as `says`, in the guest and on its disk. `declines` is `refuses`.
answers() { on_unit says "$@"; }
declines() { on_unit refuses "$@"; }

on_unit() {
  local check="$1" command="$2"
  shift 2
  guest "$check '$command /dev/sda' $(printf "'%s' " "$@")"
}

step "scsifront: verified I/O, grant-page lists and ext4"
image s.img 32M
attach 0:0:0:0 s.img
guest "present sda; verified_io sda; large_transfers sda"
check_noise s.img
guest "file_system sda"
check_file_system s.img

step "scsifront: sg3-utils"
serial=$(xenstore-read "/local/domain/0/backend/vio-vscsi/${id:?}/0/vscsi-devs/dev-0/identity")
answers 'sg_inq -d' 'PQual=0  PDT=0  RMB=0' 'Vendor identification: LDOMS' SPC-4 SBC-3 \
  "serial number: $serial"
answers 'sg_vpd -a' 'designator type: NAA' "vendor specific: $serial" '\(LBPU\): 1' \
  'Maximum transfer length: 65536 blocks' 'unmap block descriptor count: 256' 'thin provisioned'
answers sg_readcap 'Last LBA=65535 ' 'block length=512 '
answers 'sg_readcap -l' 'Last LBA=65535 ' 'block length=512 ' lbpme=1
answers 'sg_modes -a' 'WP=0, DpoFua=1' '00 01 00 00 00 00 02 00' ' 08 12 04 ' '>> Control'
answers 'sg_wr_mode -p 8 -c 0,0,0 -m 0,0,4 /dev/sda; sg_modes -6 -p 8' ' 08 12 00 '

answers 'sg_persist -o -G -S 1234 /dev/sda; sg_persist -k' '1 registered' 0x1234
answers 'sg_persist -o -R -K 1234 -T 1 /dev/sda; sg_persist -s' 'Reservation holder' \
  'type: Write Exclusive$'
declines 'sg_persist -o -L -K 99 -T 1' 'Reservation conflict'

declines 'sg_reset -d -N /dev/sda && sg_turs' 'Bus device reset'
answers 'sg_modes -p 8' ' 08 12 04 '
answers 'sg_persist -r' Key=0x1234
answers 'sg_persist -o -C -K 1234 /dev/sda; sg_persist -r' 'NO reservation'

declines 'sg_unmap -f -l 65535 -n 8' 'LBA out of range'
guest "sg_unmap -f -l 0 -n 65536 /dev/sda"
[ "$(stat -c %b s.img)" = 0 ] || fail "the image has kept its blocks"
guest "sg_write_same -l 8 -n 8 -i noise -x 512 /dev/sda; sg_verify -l 15 -n 512 -i noise /dev/sda"
declines 'sg_verify -l 16 -n 512 -i noise' Miscompare

step "scsifront: a second LUN, a CD drive, comes and goes"
head -c 1048576 /vmlinuz >disc.img
attach 0:0:0:1 disc.img --media cd
guest "present sr0; says 'sg_get_config /dev/sr0' 'Current profile: CD-ROM';
  [ \$(sum </dev/sr0) = $(sum <disc.img) ]"
answers sg_luns '2 lun entries' 0001000000000000
detach 0:0:0:1
guest "absent sr0"
answers sg_luns '1 lun entry'

step "scsifront: the backend restarts under load"
restart_under_load sda
guest "large_transfers sda"
detach 0:0:0:0
guest "absent sda"
# A request holds 26 segments by itself.
last_connection failures=0 'most_segments=([3-9][0-9]|1[0-9][0-9])$'
holds_nothing || fail "the backend has kept something of the SCSI host"
