use proptest::prelude::*;

use super::*;
use crate::{Identity, Properties};

/// `len` zeros, with runs of hexadecimal bytes at the given offsets.
fn sparse(len: usize, runs: &[(usize, &str)]) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for (offset, hex) in runs {
        for (at, byte) in hex.split_whitespace().enumerate() {
            bytes[offset + at] = u8::from_str_radix(byte, 16).unwrap();
        }
    }
    bytes
}

/// Written by sfdisk 2.38 on 64 MiB.
fn sfdisk_sun() -> Vec<u8> {
    sparse(
        512,
        &[
            (0, "4c 69 6e 75 78 20 63 79 6c 20 38 20 61 6c 74 20"),
            (16, "30 20 68 64 20 32 35 35 20 73 65 63 20 36 33"),
            (128, "00 00 00 01 00 00 00 00 00 00 00 00 00 08 00 83 00 00 00 82 00 00 00 05"),
            (188, "60 0d de ee"),
            (420, "15 18 00 08 00 00 00 00 00 00 00 01 00 08 00 00 00 ff 00 3f"),
            (448, "00 00 7d 82 00 00 00 03 00 00 3e c1 00 00 00 00 00 01 f6 08"),
            (508, "da be a7 ac"),
        ],
    )
}

/// The first 34 blocks, written by sfdisk 2.38 on 64 MiB.
fn sfdisk_gpt() -> Vec<u8> {
    sparse(
        34 * 512,
        &[
            (448, "02 00 ee ff ff ff 01 00 00 00 ff ff 01"),
            (
                510,
                "55 aa 45 46 49 20 50 41 52 54 00 00 01 00 5c 00 00 00 51 83 cc 41 00 00 00 00 01",
            ),
            (544, "ff ff 01 00 00 00 00 00 22 00 00 00 00 00 00 00 de ff 01 00 00 00 00 00"),
            (568, "67 45 23 01 ab 89 de 4c 8f 01 23 45 67 89 ab cd 02"),
            (592, "80 00 00 00 80 00 00 00 d8 83 65 b1"),
            (1024, "c3 8c 89 6a d2 1d b2 11 99 a6 08 00 20 73 66 31"),
            (1040, "11 11 11 11 22 22 33 43 84 44 55 55 55 55 55 66"),
            (
                1056,
                "00 08 00 00 00 00 00 00 ff 17 00 00 00 00 00 00 01 00 00 00 00 00 00 00 64 00 e9",
            ),
        ],
    )
}

fn parse_gpt(head: &[u8], block_size: usize) -> Result<Gpt, LabelError> {
    GptHeader::parse(&head[block_size..2 * block_size])?.parse_table(&head[2 * block_size..])
}

fn slice_disk(size: u64, block_size: u32) -> SliceDisk {
    SliceDisk::new(&Properties { block_size, ..Properties::new(size, Identity([7; 16])) })
}

fn synthetic(disk: &SliceDisk, start: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0xff; len];
    disk.read_synthetic(start, &mut bytes);
    bytes
}

#[test]
fn sfdisks_sun_label_is_read_and_written_alike() {
    let label = SunLabel::parse(&sfdisk_sun()).unwrap();
    let (geometry, vtoc) = (label.geometry(), label.vtoc());
    let expected = Geometry { ncyl: 8, pcyl: 8, nhead: 255, nsect: 63, ..Geometry::default() };
    assert_eq!(geometry, Geometry { rpm: 5400, intrlv: 1, ..expected });
    assert_eq!(vtoc.text(), "Linux cyl 8 alt 0 hd 255 sec 63");
    assert_eq!(
        vtoc.partitions[1],
        SunPartition { tag: 0x82, flags: 0, start: 48195, blocks: 16065 }
    );
    assert_eq!((geometry.backup_blocks().count(), geometry.device_id_block()), (0, None));
    assert_eq!(SunLabel::new(&geometry, &vtoc).unwrap().to_bytes()[..], sfdisk_sun());
}

#[test]
fn a_damaged_sun_label_is_told_from_none() {
    let mut bytes = sfdisk_sun();
    assert_eq!(SunLabel::parse(&bytes[..511]), Err(LabelError::Absent));
    assert_eq!(SunLabel::parse(&[0; 512]), Err(LabelError::Absent));
    bytes[300] = 1;
    assert_eq!(SunLabel::parse(&bytes), Err(LabelError::Checksum));
}

#[test]
fn setting_keeps_other_fields_rounds_starts_and_refuses_what_does_not_fit() {
    let mut bytes = sfdisk_sun();
    // Boot information and a timestamp, which cancel out in the checksum.
    (bytes[176], bytes[232]) = (0x5a, 0x5a);
    let mut label = SunLabel::parse(&bytes).unwrap();
    let (geometry, mut vtoc) = (label.geometry(), label.vtoc());
    vtoc.partitions[1].start += 16064;
    label.set(&geometry, &vtoc).unwrap();
    assert!(label.set(&Geometry { nhead: 0, ..geometry }, &vtoc).is_err());
    (vtoc.partitions[0].tag, vtoc.partitions[7].blocks) = (9, 1 << 32);
    assert!(label.set(&geometry, &vtoc).is_err());
    assert_eq!(label.to_bytes()[..], bytes);
}

#[test]
fn default_labels_are_those_of_solaris() {
    for (size, text, pcyl, whole, device_id, backup) in [
        (1u64 << 20, "1MB cyl 8 alt 2 hd 1 sec 200", 10, 1600, 1601, 1801),
        (1 << 30, "1GB cyl 3493 alt 2 hd 1 sec 600", 3495, 2_095_800, 2_095_801, 2_096_401),
        (10 << 30, "10GB cyl 282 alt 2 hd 96 sec 768", 284, 20_791_296, 20_864_257, 20_937_985),
    ] {
        let label = SunLabel::default_for(size / 512, 512);
        let (geometry, vtoc) = (label.geometry(), label.vtoc());
        assert_eq!(vtoc.text(), format!("SUN-DiskImage-{text}"));
        assert_eq!(vtoc.partitions[2], SunPartition { tag: 5, flags: 0, start: 0, blocks: whole });
        assert_eq!((geometry.pcyl, geometry.rpm), (pcyl, 7200));
        assert_eq!(geometry.device_id_block(), Some(device_id));
        assert!(geometry.backup_blocks().eq([0, 2, 4, 6, 8].map(|step| backup + step)));
    }
}

#[test]
fn a_stored_device_id_is_read() {
    let id = "84 f9 a2 1c 4b 3d 1e 00 00 07 a1 20 00 01";
    let mut block = sparse(
        512,
        &[(0, "00 01 00 69 64 00 01 00 03 00 0e 76 64 73 00"), (15, id), (508, "c1 6f 33 d0")],
    );
    assert_eq!(DeviceId::parse(&block), Ok(DeviceId { kind: 3, bytes: sparse(14, &[(0, id)]) }));
    block[9] ^= 2;
    assert_eq!(DeviceId::parse(&block), Err(LabelError::Checksum));
    block[509] ^= 2;
    assert!(matches!(DeviceId::parse(&block), Err(LabelError::Invalid(_))));
    assert_eq!(DeviceId::parse(&[0; 512]), Err(LabelError::Absent));
}

#[test]
fn sfdisks_gpt_is_read_and_written_alike() {
    let gpt = parse_gpt(&sfdisk_gpt(), 512).unwrap();
    assert_eq!(gpt.disk.to_string(), "01234567-89ab-4cde-8f01-23456789abcd");
    let expected = GptPartition {
        index: 0,
        kind: Guid::SOLARIS_USR,
        guid: Guid(0x11111111_2222_4333_8444_555555555566),
        start: 2048,
        blocks: 4096,
        attributes: 1,
        name: "dé".into(),
    };
    assert_eq!(gpt, Gpt { partitions: vec![expected], ..Gpt::new(gpt.disk, 131_072) });

    let [head, (backup_start, backup)] = gpt.to_runs(131_072, 512).unwrap();
    assert!(head == (0, sfdisk_gpt()));
    assert_eq!(backup_start, 0x1ffdf);
    assert_eq!(backup[32 * 512 + 16..][..4], [0x94, 0x4f, 0xc0, 0xcf]);
}

#[test]
fn a_damaged_gpt_is_refused() {
    for at in [560, 1056, 34 * 512 - 1] {
        let mut bytes = sfdisk_gpt();
        bytes[at] ^= 1;
        assert_eq!(parse_gpt(&bytes, 512), Err(LabelError::Checksum));
    }
}

#[test]
fn an_impossible_gpt_is_not_written() {
    let good = parse_gpt(&sfdisk_gpt(), 512).unwrap();
    assert!(good.to_runs(131_071, 512).is_err());
    for (index, start, blocks) in
        [(1, 6143, 1), (0, 7000, 1), (128, 7000, 1), (1, 33, 1), (1, 7000, 0)]
    {
        let mut gpt = good.clone();
        gpt.partitions.push(GptPartition { index, start, blocks, ..good.partitions[0].clone() });
        assert!(gpt.to_runs(131_072, 512).is_err(), "{index} {start} {blocks}");
    }
}

#[test]
fn a_small_slice_gets_a_sun_label_and_a_cylinder_in_front() {
    let disk = slice_disk(1 << 30, 512);
    let label = SunLabel::parse(&synthetic(&disk, 0, 512)).unwrap();
    let vtoc = label.vtoc();
    assert_eq!(vtoc.text(), "SUN-DiskSlice-1GB cyl 3496 alt 2 hd 1 sec 600");
    assert_eq!((vtoc.partitions[0].start, vtoc.partitions[0].blocks), (600, 2_097_000));
    assert_eq!(disk.blocks(), 2_097_152 + 1800);
    assert_eq!((disk.slice(0), disk.slice(1)), (Some(600..2_097_752), None));
    assert_eq!(disk.locate(590, 20), Extent::Synthetic { blocks: 10 });
    assert_eq!(disk.locate(2_097_750, 20), Extent::Backend { start: 2_097_150, blocks: 2 });
    assert_eq!(disk.locate(2_097_752, 20), Extent::Synthetic { blocks: 20 });
    let around_backup = [[0; 512], label.to_bytes(), [0; 512]];
    assert_eq!(synthetic(&disk, 3497 * 600, 1536), around_backup.as_flattened());
}

#[test]
fn a_slices_label_may_be_rewritten_only_to_the_same_effect() {
    let disk = slice_disk(1 << 30, 512);
    let (geometry, mut vtoc) = disk.sun_label().map(|it| (it.geometry(), it.vtoc())).unwrap();
    vtoc.partitions[0].tag = 2;
    let retagged = SunLabel::new(&geometry, &vtoc).unwrap().to_bytes();
    assert!(disk.accepts_write(0, &retagged) && disk.accepts_write(1, &[0; 1024]));
    assert!(!disk.accepts_write(1, &retagged) && !disk.accepts_write(0, &[0; 512]));
    vtoc.partitions[0].blocks -= 600;
    assert!(!disk.accepts_write(0, &SunLabel::new(&geometry, &vtoc).unwrap().to_bytes()));
}

#[test]
fn a_large_slice_gets_a_gpt() {
    for block_size in [512, 4096] {
        let (disk, blocks) =
            (slice_disk(3 << 40, block_size as u32), (3 << 40) / block_size as u64);
        assert_eq!((disk.blocks(), disk.sun_label()), (blocks + 16451, None));
        let gpt = parse_gpt(&synthetic(&disk, 0, 34 * block_size), block_size).unwrap();
        let places: Vec<_> = gpt.partitions.iter().map(|p| (p.index, p.start, p.blocks)).collect();
        assert_eq!(places, [(0, 34, blocks), (8, 34 + blocks, 16384)]);
        assert_eq!(gpt.device_id_block(), Some(34 + blocks));
        let backup = GptHeader::parse(&synthetic(&disk, disk.blocks() - 1, block_size)).unwrap();
        assert_eq!(backup.parse_table(&synthetic(&disk, backup.table_block(), 16384)), Ok(gpt));
    }
}

proptest! {
    #[test]
    fn a_sun_label_with_any_fields_is_safe(
        mut bytes in prop::collection::vec(prop_oneof![Just(0u8), Just(255), any::<u8>()], 512),
    ) {
        bytes[140..142].copy_from_slice(&[0, 8]);
        bytes[508..].copy_from_slice(&[0xda, 0xbe, 0, 0]);
        (0..510).for_each(|at| bytes[510 + at % 2] ^= bytes[at]);
        let label = SunLabel::parse(&bytes).unwrap();
        let geometry = label.geometry();
        prop_assert!(geometry.backup_blocks().all(|block| Some(block) >= geometry.device_id_block()));
        prop_assert!(!label.vtoc().text().contains(char::is_control));
    }

    #[test]
    fn a_gpt_with_any_fields_is_safe(
        changes in prop::collection::vec((prop_oneof![524..604usize, 1024..1152usize], any::<u8>()), 1..9),
    ) {
        let mut bytes = sfdisk_gpt();
        changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        for (crc_at, covered) in [(600, 1024..bytes.len()), (528, 512..604)] {
            bytes[528..532].fill(0);
            let crc = crc32fast::hash(&bytes[covered]);
            bytes[crc_at..][..4].copy_from_slice(&crc.to_le_bytes());
        }
        if let Ok(gpt) = parse_gpt(&bytes, 512) {
            prop_assert!(gpt.partitions.iter().all(|p| p.start.checked_add(p.blocks).is_some()));
        }
    }

    #[test]
    fn generated_labels_stay_inside_a_disk_of_any_size(seed: u64, shift in 14..64u32, large: bool) {
        let (blocks, block_size) = ((seed >> shift).max(1), if large { 4096 } else { 512 });
        let label = SunLabel::default_for(blocks, block_size);
        prop_assert!((1..=blocks).contains(&label.vtoc().partitions[2].blocks));
        prop_assert!(label.geometry().backup_blocks().all(|block| block < blocks));

        let disk = slice_disk(blocks * u64::from(block_size), block_size);
        let tail = disk.slice(0).unwrap().end..disk.blocks();
        let mut backups = disk.sun_label().into_iter().flat_map(|it| it.geometry().backup_blocks());
        prop_assert!(backups.all(|block| tail.contains(&block)));
    }
}
