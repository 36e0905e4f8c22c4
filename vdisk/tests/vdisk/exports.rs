//! The kinds of export.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{Disk, Identity, Media, Properties};
use ldoms_vio::mock::hex;

use crate::bed::*;
use crate::guest::*;

fn serve(size: u64, set: impl FnOnce(&mut Properties)) -> (Bed, Mock, std::path::PathBuf) {
    let (mut bed, mut properties) = (Bed::new(), Properties::new(size, Identity::random()));
    set(&mut properties);
    let mock = Mock::with(properties);
    let channel = bed.serve("disk", mock.disk());
    (bed, mock, channel)
}

fn scsi(guest: &mut Guest, cdb: &str, data_in: usize, data_out: &[u8]) -> Vec<u8> {
    let cdb = hex(cdb);
    let mut payload = hex(&format!(
        "{:032x} {:016x} {:016x} {data_in:016x} {:016x}",
        0,
        cdb.len(),
        24,
        data_out.len()
    ));
    payload.extend(&cdb);
    payload.resize(48 + cdb.len().next_multiple_of(8) + 24 + data_in, 0);
    payload.extend(data_out);
    guest.run(SCSICMD, 0, 0, &payload).ok()
}

#[test]
fn a_read_only_disk_offers_no_change_and_refuses_each() {
    let (_bed, mock, channel) = serve(MIB, |disk| disk.read_only = true);
    for (minor, status) in [(0, 30), (1, 48)] {
        let mut guest = Guest::attach(&channel, minor);
        assert_eq!(number(&guest.attributes[16..24]) & 0x3bfe, 0x1952);
        for operation in [BWRITE, FLUSH, SET_WCE, SET_VTOC, SET_DISKGEOM, SET_EFI] {
            assert_eq!(guest.run(operation, ABSOLUTE, 0, &[1; 512]).status, status);
        }
        guest.assert_served();
    }
    let reply = scsi(&mut Guest::attach(&channel, 1), "2a 00 00000000 00 0001 00", 0, &[1; 512]);
    assert_eq!((reply[0], reply[64 + 2], reply[64 + 12]), (2, 7, 0x27), "DATA PROTECT");
    assert_eq!(mock.contents(0, 512), [0; 512]);
}

#[test]
fn optical_media_have_their_type_and_blocks_of_512() {
    for (media, code) in [(Media::Cd, 2), (Media::Dvd, 3)] {
        let (_bed, _, channel) = serve(MIB, |disk| disk.media = media);
        let attributes = Guest::attach(&channel, 1).attributes;
        assert_eq!((attributes[10], number(&attributes[12..16])), (code, 512));
        assert_eq!(number(&attributes[16..24]) & 0x22ac, 0);
    }
}

#[test]
fn a_disk_of_4096_byte_blocks_counts_in_them() {
    let (_bed, mock, channel) =
        serve(MIB, |disk| (disk.block_size, disk.physical_block_size) = (4096, 4096));
    let mut guest = Guest::attach(&channel, 2);
    assert_eq!(guest.attributes[12..16], hex("00001000"));
    assert_eq!(guest.attributes[24..44], hex("0000000000000100 0000000000000020 00001000"));
    guest.write(ABSOLUTE, 2, &pattern(1, 4096)).ok();
    assert_eq!(mock.contents(8192, 4096), pattern(1, 4096));
    assert_eq!(guest.write(ABSOLUTE, 2, &[0; 512]).status, 22);
}

#[test]
fn blocks_above_2_tib_are_reached() {
    let (_bed, mock, mut guest) = attached(5 << 40);
    assert_eq!(guest.attributes[24..32], hex("0000000280000000"));
    guest.write(ABSOLUTE, 0x2_0000_0001, &[5; 512]).ok();
    assert_eq!((mock.contents((4 << 40) + 512, 1)[0], mock.contents(512, 1)[0]), (5, 0));
}

#[test]
fn get_capacity_and_the_next_guest_see_a_grown_image() {
    let mut bed = Bed::new();
    let image = std::fs::File::create(bed.path("image")).unwrap();
    image.set_len(MIB).unwrap();
    let channel = bed.serve("disk", Disk::open(bed.path("image"), &Default::default()).unwrap());
    let mut guest = Guest::attach(&channel, 1);
    image.set_len(2 * MIB).unwrap();
    assert_eq!(guest.get(GET_CAPACITY, 16).ok(), hex("00000200 00000000 0000000000001000"));
    assert_eq!(guest.write(ABSOLUTE, 4095, &[1; 512]).size, 512);
    image.set_len(3 * MIB).unwrap();
    guest.shake_hands(1);
    assert_eq!(number(&guest.attributes[24..32]), 6144);
    drop(guest);
    image.set_len(4 * MIB).unwrap();
    assert_eq!(number(&Guest::attach(&channel, 1).attributes[24..32]), 8192);
}

#[test]
fn a_slice_export_is_a_disk_with_a_made_up_label_around_the_store() {
    let (mut bed, mock) = (Bed::new(), Mock::new(600 * 10 * 512));
    let mut guest =
        Guest::attach(&bed.serve_with("disk", mock.disk(), |options| options.slice = true), 1);
    assert_eq!((guest.attributes[9], number(&guest.attributes[24..32])), (2, 600 * 13));
    let mut vtoc = guest.get(GET_VTOC, 336).ok();
    assert!(vtoc[12..].starts_with(b"SUN-DiskSlice-"));
    assert_eq!(vtoc[152..168], hex("0000000000000258 0000000000001770"));

    guest.write(0, 0, &pattern(1, 512)).ok();
    assert_eq!(guest.read(ABSOLUTE, 599, 1024).ok(), [vec![0; 512], pattern(1, 512)].concat());
    let label = guest.read(ABSOLUTE, 0, 512).ok();
    assert_eq!(label[508..510], hex("dabe"));
    assert_eq!(guest.write(ABSOLUTE, 0, &label).status, 0);
    assert_eq!(guest.write(ABSOLUTE, 0, &[0; 512]).status, 5);
    assert_eq!(guest.run(SET_VTOC, 0, 0, &vtoc).status, 0);
    vtoc[166] = 1;
    assert_eq!(guest.run(SET_VTOC, 0, 0, &vtoc).status, 22);
    assert_eq!(guest.read(1, 0, 512).status, 5);
    assert_eq!(mock.contents(0, 512), pattern(1, 512));
}

#[test]
fn scsicmd_returns_data_sense_and_the_amounts_used() {
    let (_bed, mock, mut guest) = attached(MIB);
    let capacity = scsi(&mut guest, "25 00 00000000 0000 00 00", 16, &[]);
    assert_eq!(
        capacity[..48],
        hex(&format!("{:032x} {:016x} {:016x} {:016x} {:016x}", 0, 10, 0, 8, 0))
    );
    assert_eq!(capacity[88..96], hex("000007ff 00000200"));

    assert_eq!(scsi(&mut guest, "2a 00 00000002 00 0001 00", 0, &pattern(1, 512))[0], 0);
    mock.cut_power();
    assert_eq!(mock.contents(1024, 512), pattern(1, 512));

    let unknown = scsi(&mut guest, "ff 00 00 00 00 00", 0, &[]);
    assert_eq!((unknown[0], number(&unknown[24..32])), (2, 18));
    assert_eq!((unknown[56], unknown[56 + 2], unknown[56 + 12]), (0x70, 5, 0x20));
}

#[test]
fn pages_that_cannot_be_mapped_are_copied() {
    let (_bed, mock, mut guest) = attached(MIB);
    guest.data =
        guest.peer.export(BUFFER_LEN, ldoms_hv::Rights::COPY_READ | ldoms_hv::Rights::COPY_WRITE);
    guest.write(ABSOLUTE, 1, &pattern(1, BUFFER_LEN)).ok();
    assert_eq!(mock.contents(512, BUFFER_LEN), pattern(1, BUFFER_LEN));
    assert_eq!(guest.read(ABSOLUTE, 1, BUFFER_LEN).ok(), pattern(1, BUFFER_LEN));
}

#[test]
fn a_buffer_may_be_scattered_at_any_multiple_of_8() {
    let (_bed, mock, mut guest) = attached(MIB);
    let bytes = pattern(1, 3 * 8192);
    guest.data.region().write(0, &bytes).unwrap();
    let base = guest.cookie(0, 0).0;
    guest.publish(
        0,
        1,
        &request(BWRITE, ABSOLUTE, 0, 1024, &[(base + 16376, 24), (base + 8, 1000)]),
    );
    guest.finish(0).ok();
    assert_eq!(mock.contents(0, 1024), [&bytes[16376..16400], &bytes[8..1008]].concat());
}
