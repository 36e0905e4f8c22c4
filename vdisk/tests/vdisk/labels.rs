//! Labels, slices and device ids.

use ldoms_vio::mock::hex;

use crate::bed::*;
use crate::guest::*;

/// 96 cylinders and 2 spare ones, of 2 heads and 20 sectors.
const GEOMETRY: &str = "0060 0002 0000 0002 0014 0001 0000 1c20 0062 0000 0000 0000";

/// Slice 0 has cylinders 1 and 2, and slice 2 has all.
fn vtoc(text_at: usize) -> Vec<u8> {
    let mut vtoc = vec![0; 336];
    vtoc[..12].copy_from_slice(b"volume\0\0\x02\x00\x00\x08");
    vtoc[text_at..][..7].copy_from_slice(b"a label");
    vtoc[144..168].copy_from_slice(&hex("0002 0000 00000000 0000000000000028 0000000000000050"));
    vtoc[192..216].copy_from_slice(&hex("0005 0001 00000000 0000000000000000 0000000000000f00"));
    vtoc
}

fn label(guest: &mut Guest, text_at: usize) {
    assert_eq!(guest.set(SET_DISKGEOM, GEOMETRY), 0);
    guest.run(SET_VTOC, 0, 0, &vtoc(text_at)).ok();
}

#[test]
fn an_unlabelled_disk_reports_the_default_label_and_stays_untouched() {
    let (_bed, mock, mut guest) = attached(1024 * MIB);
    assert_eq!(
        guest.get(GET_DISKGEOM, 24).ok()[..18],
        hex("0da5 0002 0000 0001 0258 0000 0000 1c20 0da7")
    );
    let vtoc = guest.get(GET_VTOC, 336).ok();
    assert!(vtoc[12..].starts_with(b"SUN-DiskImage-1GB cyl 3493 alt 2 hd 1 sec 600\0"));
    assert_eq!(vtoc[192..216], hex("0005 0000 00000000 0000000000000000 00000000001ffab8"));
    guest.get(GET_DEVID, 144).ok();
    assert!(mock.take_log().iter().all(|seen| seen.op == ldoms_vdisk::Op::Read));
}

#[test]
fn set_vtoc_stores_a_durable_label_with_checksum_and_backups() {
    let (_bed, mock, mut guest) = attached(2 * MIB);
    label(&mut guest, 12);
    mock.cut_power();
    let block = mock.contents(0, 512);
    assert!(block.starts_with(b"a label\0"));
    assert_eq!(block[432..440], hex("0060 0002 0002 0014"));
    assert_eq!(block[444..452], hex("00000001 00000050"));
    assert_eq!(block[508..510], hex("dabe"));
    assert_eq!(block.chunks(2).fold(0, |sum, word| sum ^ number(word)), 0);
    for backup in [1, 3, 5, 7, 9] {
        assert_eq!(mock.contents((97 * 40 + 20 + backup) * 512, 512), block);
    }
    assert_eq!(guest.get(GET_DISKGEOM, 24).ok(), hex(GEOMETRY));
    assert_eq!(guest.get(GET_VTOC, 336).ok(), vtoc(12));
}

#[test]
fn label_text_that_starts_four_bytes_late_is_understood() {
    let (_bed, _, mut guest) = attached(2 * MIB);
    label(&mut guest, 16);
    assert_eq!(guest.get(GET_VTOC, 336).ok(), vtoc(12));
}

#[test]
fn a_bad_label_changes_nothing() {
    let (_bed, mock, mut guest) = attached(2 * MIB);
    assert_eq!(guest.set(SET_DISKGEOM, &GEOMETRY.replace("0014", "0000")), 22);
    // The sector size, the number of slices, and a slice's length.
    for at in [8, 11, 162] {
        let mut vtoc = vtoc(12);
        vtoc[at] = 4;
        assert_eq!(guest.run(SET_VTOC, 0, 0, &vtoc).status, 22);
    }
    assert_eq!(mock.contents(0, 512), [0; 512]);
}

#[test]
fn slices_and_absolute_offsets_mix_request_by_request() {
    let (_bed, _, mut guest) = attached(2 * MIB);
    label(&mut guest, 12);
    assert_eq!(guest.write(0, 79, &pattern(1, 1024)).size, 512, "the slice ends there");
    assert_eq!(guest.read(ABSOLUTE, 119, 1024).ok(), [pattern(1, 512), vec![0; 512]].concat());
    assert_eq!(guest.read(2, 119, 512).ok(), pattern(1, 512));
    assert_eq!(guest.read(1, 0, 512).status, 5);
}

#[test]
fn slices_follow_a_label_that_is_written_as_a_plain_block() {
    let (_bed, _, mut guest) = attached(2 * MIB);
    label(&mut guest, 12);
    let block = guest.read(2, 0, 512).ok();
    guest.write(2, 0, &[0; 512]).ok();
    assert_eq!(guest.read(0, 0, 512).status, 5);
    guest.write(ABSOLUTE, 0, &block).ok();
    assert_eq!(guest.read(0, 0, 512).status, 0);
}

#[test]
fn the_device_id_outlasts_labels_and_servers_and_one_left_by_solaris_is_kept() {
    let (mut bed, mock, mut guest) = attached(2 * MIB);
    let id = guest.get(GET_DEVID, 144).ok();
    label(&mut guest, 12);
    let mut guest = Guest::attach(&bed.serve("again", mock.disk()), 1);
    assert_eq!(guest.get(GET_DEVID, 144).ok(), id);
    assert_ne!(attached(2 * MIB).2.get(GET_DEVID, 144).ok(), id);

    let place = 96 * 40 + 20 + 1;
    assert_eq!(mock.contents(place * 512, 512), [0; 512]);
    let mut block = hex("0001 00 6964 0001 0003 000e 76647300 0102030405060708090a0b0c0d0e");
    block.resize(508, 0);
    let checksum = block.chunks(4).fold(0, |sum, word| sum ^ number(word) as u32);
    block.extend(checksum.to_be_bytes());
    guest.write(ABSOLUTE, place, &block).ok();
    assert_eq!(
        guest.get(GET_DEVID, 24).ok(),
        hex("0000 0003 0000000e 0102030405060708090a0b0c0d0e 0000")
    );
}

#[test]
fn a_gpt_goes_through_the_efi_operations_and_makes_the_vtoc_ones_give_48() {
    use ldoms_vdisk::label::{Gpt, GptPartition, Guid};
    let (_bed, mock, mut guest) = attached(2 * MIB);
    let mut gpt = Gpt::new(Guid(1), 4096);
    let (kind, name) = (Guid::SOLARIS_USR, String::new());
    gpt.partitions.push(GptPartition {
        index: 0,
        kind,
        guid: Guid(2),
        start: 256,
        blocks: 8,
        attributes: 0,
        name,
    });
    for (block, bytes) in gpt.to_runs(4096, 512).unwrap() {
        let header = hex(&format!("{block:016x} {:016x}", bytes.len()));
        guest.run(SET_EFI, 0, 0, &[header, bytes].concat()).ok();
    }
    mock.cut_power();
    let mut get = hex("0000000000000001 000000000000005c");
    get.resize(120, 0);
    assert_eq!(guest.run(GET_EFI, 0, 0, &get).ok()[16..24], *b"EFI PART");
    assert_eq!(guest.run(GET_EFI, 0, 0, &get[..104]).status, 22, "the buffer is too short");
    assert_eq!((guest.get(GET_VTOC, 336).status, guest.get(GET_DISKGEOM, 24).status), (48, 48));
    guest.write(0, 1, &[9; 512]).ok();
    assert_eq!(guest.read(7, 257, 512).ok(), [9; 512]);
}
