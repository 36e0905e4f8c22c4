use ldoms_vio::mock::hex;
use proptest::prelude::*;

use super::*;
use crate::label::{DeviceId, Geometry, SunLabel};

#[test]
fn attributes_have_the_fields_of_1_2() {
    let bytes = hex("03020100 00000200 0000000000023bfe 0000000000200000 0000000000000100
        00001000 000000000000000000000000");
    let attributes = DiskAttributes {
        mode: 3,
        kind: 2,
        media: 1,
        block_size: 512,
        operations: Operations(0x23bfe),
        blocks: 2 << 20,
        max_transfer: 256,
        physical_block_size: 4096,
    };
    assert_eq!(attributes.to_bytes()[..], bytes);
    assert_eq!(DiskAttributes::parse(&bytes.try_into().unwrap()), attributes);
    assert_eq!(attributes.max_transfer_bytes(), 128 << 10);
}

#[test]
fn a_descriptor_is_what_openboot_sends() {
    let bytes =
        hex("0000000000000001 01ff000000000000 0000000000000007 0000000000000200 0000000400000000");
    let descriptor = Descriptor {
        id: 1,
        operation: Operation::BREAD,
        slice: 0xff,
        status: Status::OK,
        offset: 7,
        size: 512,
        cookie_count: 4,
    };
    assert_eq!(descriptor.to_bytes()[..], bytes);
    assert_eq!(Descriptor::parse(&bytes.try_into().unwrap()), descriptor);
}

#[test]
fn the_sets_of_operations_are_those_of_solaris() {
    assert_eq!(Operations::WRITING, Operations(0x22ac));
    assert_eq!(Operations::ALL.without(Operations::SINCE_1_1), Operations(0x3bfe));
    let names = |set: Operations| set.iter().map(|op| op.to_string()).collect::<Vec<_>>().join(" ");
    assert_eq!(
        names(Operations::SENDING),
        "BWRITE SET_WCE SET_VTOC SET_DISKGEOM SCSICMD GET_EFI SET_EFI SET_ACCESS"
    );
    assert_eq!(
        names(Operations::RETURNING),
        "BREAD GET_WCE GET_VTOC GET_DISKGEOM SCSICMD GET_DEVID GET_EFI GET_ACCESS GET_CAPACITY"
    );
    assert!(!Operations(u64::MAX).contains(Operation(64)));
    assert_eq!(Operation(0x40).to_string(), "operation 0x40");
}

#[test]
fn payloads_have_their_literal_bytes() {
    let geometry = Geometry {
        ncyl: 1,
        acyl: 2,
        bcyl: 3,
        nhead: 4,
        nsect: 5,
        intrlv: 6,
        apc: 7,
        rpm: 8,
        pcyl: 9,
        write_reinstruct: 10,
        read_reinstruct: 11,
    };
    let bytes = hex("0001 0002 0003 0004 0005 0006 0007 0008 0009 000a 000b");
    assert_eq!((&geometry_to(&geometry)[..], geometry_from(&bytes)), (&bytes[..], Some(geometry)));

    let (id, bytes) =
        (DeviceId { kind: 3, bytes: vec![0xab, 0xcd] }, hex("0000 0003 00000002 abcd"));
    assert_eq!((device_id_to(&id), device_id_from(&bytes)), (bytes, Some(id)));

    let capacity = Capacity { block_size: 512, blocks: 1 << 33 };
    let bytes = hex("00000200 00000000 0000000200000000");
    assert_eq!((&capacity.to_bytes()[..], Capacity::parse(&bytes)), (&bytes[..], Some(capacity)));

    let (efi, bytes) = (EfiHeader { block: 1, len: 512 }, hex("0000000000000001 0000000000000200"));
    assert_eq!((&efi.to_bytes()[..], EfiHeader::parse(&bytes)), (&bytes[..], Some(efi)));
}

#[test]
fn scsi_areas_are_padded_to_eight_bytes() {
    let bytes = hex("02 00 0100000000000000000000000000
        0000000000000006 0000000000000012 0000000000000024 0000000000000000");
    let header = ScsiHeader::parse(&bytes).unwrap();
    assert_eq!((header.status, &header.to_bytes()[..]), (2, &bytes[..]));
    assert_eq!(header.areas(120), Some([48..54, 56..74, 80..116, 120..120]));
    assert_eq!(header.areas(115), None);
}

#[test]
fn the_vtoc_text_is_sent_at_12_and_accepted_at_16() {
    let vtoc = SunLabel::default_for(2 << 20, 512).vtoc();
    let mut bytes = vtoc_to(&vtoc, 512);
    assert_eq!(bytes[8..16], *b"\x02\x00\x00\x08SUN-");
    assert_eq!(bytes[192..216], hex("0005 0000 00000000 0000000000000000 00000000001ffab8"));
    assert_eq!(vtoc_from(&bytes), Some((vtoc.clone(), 512)));
    bytes[12..144].rotate_right(4);
    assert_eq!(vtoc_from(&bytes), Some((vtoc, 512)));
}

proptest! {
    #[test]
    fn any_payload_is_safe_to_read(bytes in prop::collection::vec(prop_oneof![Just(0), any::<u8>()], 0..400)) {
        prop_assert_eq!(geometry_from(&bytes).is_some(), bytes.len() >= 22);
        prop_assert_eq!(device_id_from(&bytes).is_some(), bytes.len() >= 8);
        prop_assert!(vtoc_from(&bytes).is_none() || bytes.len() >= 336);
        let areas = ScsiHeader::parse(&bytes).and_then(|header| header.areas(bytes.len()));
        prop_assert!(areas.into_iter().flatten().all(|area| bytes.get(area).is_some()));
    }
}
