//! Where real guests depart from the specification. The client's half is in `odd_servers`.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{BlockingDisk, Identity, Properties};
use ldoms_vio::mock::{hex, hex56};

use crate::bed::*;
use crate::guest::*;

#[test]
fn openboot_reads_a_block_with_its_recorded_messages() {
    let (_bed, mock, channel) = served(MIB);
    BlockingDisk::new(mock.disk()).unwrap().write(7 * 512, &pattern(7, 512)).unwrap();
    let mut guest = Guest::connect(&channel);
    // OpenBoot's buffer is its first export, at address 0.
    assert_eq!(guest.ring.cookie().address(), 0);
    let mut exchange = |text| guest.peer.exchange(&hex56(text));
    assert_eq!(
        exchange("0101000100000009 0001000003000000"),
        hex56("0102000100000009 0001000004000000")
    );
    assert_eq!(
        exchange(
            "0101000200000009 0200000000000200 0000000000000000 0000000000000000 0000000000000040"
        ),
        hex56(
            "0102000200000009 0202000000000200 0000000000003bfe 0000000000000800 0000000000000100"
        )
    );
    assert_eq!(exchange("0101000500000009"), hex56("0102000500000009"));
    // It always counts four cookies, and leaves the spare ones empty.
    let mut read =
        hex("0201004100000009 0000000000000001 0000000000000000 0000000000000001 01ff000000000000
         0000000000000007 0000000000000200 0000000400000000 0000000000000000 0000000000000200");
    read.resize(128, 0);
    assert_eq!(guest.peer.exchange(&read), acked(&read));
    assert_eq!(guest.ring.region().get::<[u8; 512]>(0).unwrap()[..], pattern(7, 512));
}

#[test]
fn the_size_counts_bytes_and_the_offset_blocks() {
    let (_bed, mock, mut guest) = attached(MIB);
    assert_eq!(guest.write(ABSOLUTE, 3, &pattern(1, 1024)).size, 1024);
    assert_eq!(mock.contents(1024, 2048), [vec![0; 512], pattern(1, 1024), vec![0; 512]].concat());
}

#[test]
fn the_size_comes_back_as_the_bytes_moved() {
    let (_bed, _, mut guest) = attached(MIB);
    let crossing = guest.read(ABSOLUTE, 2047, 1024);
    assert_eq!((crossing.status, crossing.size), (0, 512));
    assert_eq!(crossing.buffer, [[0; 512], [0xee; 512]].concat());
    for block in [2048, 1 << 55, u64::MAX] {
        let beyond = guest.write(ABSOLUTE, block, &[1; 512]);
        assert_eq!((beyond.status, beyond.size), (0, 0));
    }
}

#[test]
fn ring_mode_is_3_at_every_version_and_is_echoed() {
    let (_bed, _, channel) = served(MIB);
    for (minor, mode) in [(0, 3), (1, 3), (2, 3), (2, 4), (2, 2)] {
        let mut guest = Guest::connect(&channel);
        guest.agree(minor, mode);
        assert_eq!(guest.attributes[8], mode);
    }
}

#[test]
fn replies_have_the_exact_lengths_and_requests_need_only_their_fields() {
    let (_bed, _, channel) = served(MIB);
    let mut guest = Guest::connect(&channel);
    assert_eq!(guest.accepted(&version(1)[..16]).len(), 56);
    assert_eq!(guest.accepted(&attributes(3, 256)[..40]).len(), 56);
    let registered = guest.accepted(&guest.registration(3, DESCRIPTORS, DESCRIPTOR_LEN));
    assert_eq!(registered.len(), 48);
    assert_eq!(guest.accepted(&rdx()[..8]).len(), 56);
    guest.prepare(0, BREAD, ABSOLUTE, 0, &[0; 512]);
    let kick = [&hex("02010042 0000002a 0000000000000001"), &registered[8..16], &[0; 16]].concat();
    assert_eq!(guest.accepted(&kick).len(), 56);
}

#[test]
fn a_higher_minor_is_acked_down_with_class_4() {
    let (mut bed, mock, channel) = served(MIB);
    let limited =
        bed.serve_with("old", mock.disk(), |options| options.protocol = ldoms_vdisk::wire::V1_1);
    for (channel, agreed) in [(channel, "00010002"), (limited, "00010001")] {
        let reply = Guest::connect(&channel).peer.exchange(&version(3));
        assert_eq!(reply, hex56(&format!("01020001 0000002a {agreed} 04")));
    }
}

#[test]
fn the_server_only_replies_and_sends_no_rdx_of_its_own() {
    let (_bed, _, mut guest) = attached(MIB);
    guest.assert_served();
    assert_eq!(guest.peer.try_receive(), None);
}

#[test]
fn replies_bear_the_session_id_of_the_latest_ver_info() {
    let (_bed, _, mut guest) = attached(MIB);
    guest.accepted(&hex56("01010001 deadbeef 00010001 03"));
    let mut renamed = attributes(3, 256);
    renamed[4..8].copy_from_slice(&hex("deadbeef"));
    guest.accepted(&renamed);
}

#[test]
fn ver_info_restarts_the_handshake_in_any_state() {
    let (_bed, _, channel) = served(MIB);
    let mut guest = Guest::connect(&channel);
    let steps = [version(1), attributes(3, 256), guest.registration(3, 4, 64), rdx()];
    for reached in 1..=steps.len() {
        steps[..reached].iter().for_each(|step| _ = guest.accepted(step));
        guest.shake_hands(1);
        guest.assert_served();
    }
}

#[test]
fn any_ring_options_are_accepted() {
    let (_bed, _, channel) = served(MIB);
    for options in 0..=3 {
        let mut guest = Guest::connect(&channel);
        guest.agree(1, 3);
        guest.ident = guest.register(&guest.registration(options, DESCRIPTORS, DESCRIPTOR_LEN));
        guest.start();
        guest.assert_served();
    }
}

#[test]
fn several_rings_with_several_cookies_and_huge_descriptors_come_and_go() {
    let (_bed, _, channel) = served(MIB);
    let mut guest = Guest::connect(&channel);
    guest.agree(1, 3);
    let whole = guest.register(&guest.registration(3, 1, 8240));
    let split = guest
        .register(&hex("01010003 0000002a 0000000000000000 00000008 00000150 00030000 00000002
         0000000000000000 0000000000000018 0000000000000018 0000000000000a68"));
    guest.start();
    for ident in [whole, split] {
        guest.ident = ident;
        guest.assert_served();
    }
    guest.accepted(&hex56(&format!("01010004 0000002a {whole:016x}")));
    guest.assert_served();
    guest.ident = whole;
    let kick = guest.kick(0, 0);
    assert_eq!(guest.peer.await_reset(), [with_subtype(4, &kick)]);
}

#[test]
fn every_message_is_acked_whatever_the_ack_byte() {
    let (_bed, _, mut guest) = attached(MIB);
    for ack in [0, 0x01, 0x80] {
        guest.publish(0, ack, &request(FLUSH, 0, 0, 0, &[]));
        assert_eq!(guest.finish(0).status, 0);
    }
}

#[test]
fn a_range_wraps_and_any_ack_byte_asks_for_an_ack_on_the_way() {
    let (_bed, mock, mut guest) = attached(MIB);
    for (index, ack) in [(6, 0x01), (7, 0), (0, 0x80), (1, 0)] {
        guest.prepare(index, BWRITE, ABSOLUTE, index.into(), &[index as u8 + 1; 512]);
        guest.publish(index, ack, &[]);
    }
    guest.kick(6, 1);
    let ends = [(); 3].map(|()| number(&guest.peer.receive()[28..32]));
    assert_eq!(ends, [6, 0, 1]);
    assert_eq!([6, 7, 0, 1].map(|block| mock.contents(block * 512, 1)[0]), [7, 8, 1, 2]);
}

#[test]
fn an_open_range_runs_to_the_last_ready_descriptor_and_says_stopped() {
    let (_bed, _, mut guest) = attached(MIB);
    for index in 2..5 {
        guest.publish(index, 0, &request(FLUSH, 0, 0, 0, &[]));
    }
    guest.kick(2, u32::MAX);
    assert_eq!(guest.peer.receive()[24..33], hex("00000002 00000004 02"));
    assert!((2..5).all(|index| guest.reply(index, 0).status == 0));
}

#[test]
fn acks_leave_in_request_order_while_the_io_overlaps() {
    let (_bed, mock, mut guest) = attached(MIB);
    mock.hold();
    let kicks = [0, 1, 2].map(|index| {
        guest.prepare(index, BREAD, ABSOLUTE, index.into(), &[0; 512]);
        guest.kick(index, index)
    });
    held(&mock, 3);
    [2, 1, 0].into_iter().for_each(|index| mock.complete(index));
    kicks.iter().for_each(|kick| guest.await_ack(kick));
    mock.resume();
}

#[test]
fn any_first_sequence_number_will_do_and_in_band_ones_may_jump() {
    let (_bed, _, channel) = served(MIB);
    for first in [0, 1, 77_000] {
        let mut guest = Guest::attach(&channel, 1);
        guest.sequence = first;
        guest.assert_served();
        guest.assert_served();
    }
    let mut guest = Guest::attach_in_band(&channel);
    for sequence in [5, 9] {
        guest.sequence = sequence;
        let (sent, reply) =
            guest.in_band(&request(BREAD, ABSOLUTE, 0, 512, &[guest.cookie(0, 512)]));
        assert_eq!(reply[..36], acked(&sent)[..36]);
    }
}

#[test]
fn a_descriptor_is_accepted_then_done_and_only_its_answer_changes() {
    let (_bed, mock, mut guest) = attached(MIB);
    mock.hold();
    guest.prepare(0, BREAD, ABSOLUTE, 0, &[0; 512]);
    let (mut expected, kick) = (guest.descriptor(0), guest.kick(0, 0));
    held(&mock, 1);
    assert_eq!(guest.descriptor(0)[0], 3);
    mock.resume();
    guest.await_ack(&kick);
    expected[0] = 4;
    expected[20..24].fill(0);
    assert_eq!(guest.descriptor(0), expected);
}

#[test]
fn a_bad_request_gets_an_ack_with_a_solaris_status() {
    let (_bed, _, mut guest) = attached(MIB);
    assert_eq!(guest.read(ABSOLUTE, 0, 0).status, 22);
    assert_eq!(guest.read(ABSOLUTE, 0, 520).status, 22);
    assert_eq!(guest.read(8, 0, 512).status, 22);
    assert_eq!(guest.read(0, 0, 512).status, 5, "the disk has no label");
    for unknown in [0, 18, 64, 255] {
        assert_eq!(guest.get(unknown, 8).status, 48);
    }
    guest.assert_served();
}

#[test]
fn other_operations_ignore_slice_and_offset() {
    let (_bed, _, mut guest) = attached(MIB);
    for slice in [0, 5, 9, ABSOLUTE] {
        assert_eq!(guest.run(FLUSH, slice, u64::MAX, &[]).status, 0);
        assert_eq!(guest.run(GET_WCE, slice, 99, &[0xee; 8]).ok()[..4], [0; 4]);
    }
}

#[test]
fn reserved_bytes_and_a_stale_cookie_count_do_not_matter() {
    let (_bed, _, mut guest) = attached(MIB);
    let mut flush = request(FLUSH, 0, 0, 0, &[]);
    flush[10..12].fill(0xa5);
    flush[32..40].fill(0xa5);
    guest.publish(0, 0x80, &flush);
    guest.ring.region().write(2, &[0xa5; 6]).unwrap();
    let mut kick =
        hex(&format!("02010042 0000002a 0000000000000001 {:016x} 00000000 00000000", guest.ident));
    kick.resize(56, 0xa5);
    guest.accepted(&kick);
    assert_eq!(guest.reply(0, 0).status, 0);
}

#[test]
fn the_longest_transfer_is_within_what_guests_can_take() {
    let (_bed, _, channel) = served(MIB);
    for (asked, given) in [(1, 256), (64, 256), (512, 512), (u64::MAX, 2048)] {
        let mut guest = Guest::connect(&channel);
        guest.accepted(&version(1));
        assert_eq!(number(&guest.accepted(&attributes(2, asked))[32..40]), given);
        guest.start();
        let (_, reply) =
            guest.in_band(&request(BREAD, ABSOLUTE, 0, 65536, &[guest.cookie(0, 65536)]));
        assert_eq!((number(&reply[36..40]), number(&reply[48..56])), (0, 65536));
    }
}

#[test]
fn the_attributes_have_the_size_always_and_the_physical_block_from_1_2() {
    let mut properties = Properties::new(MIB, Identity::random());
    properties.physical_block_size = 4096;
    let mut bed = Bed::new();
    let channel = bed.serve("disk", Mock::with(properties).disk());
    for (minor, expected) in [
        (0, "03020000 00000200 0000000000003bfe 0000000000000800 0000000000000100"),
        (1, "03020100 00000200 000000000003fffe 0000000000000800 0000000000000100"),
        (2, "03020100 00000200 000000000003fffe 0000000000000800 0000000000000100 00001000"),
    ] {
        assert_eq!(
            Guest::attach(&channel, minor).attributes,
            hex56(&format!("01020002 0000002a {expected}"))
        );
    }
}

#[test]
fn a_payload_may_have_any_size_that_holds_it() {
    let (_bed, _, mut guest) = attached(MIB);
    for (operation, least, padded) in [(GET_WCE, 4, 8), (GET_DISKGEOM, 22, 24)] {
        for (size, status) in [(least - 1, 22), (least, 0), (padded, 0), (512, 0)] {
            guest.publish(0, 1, &request(operation, 0, 0, size, &[guest.cookie(0, 512)]));
            assert_eq!(guest.finish(0).status, status, "operation {operation}, size {size}");
        }
    }
}

#[test]
fn the_device_id_goes_by_the_size_of_the_buffer_and_not_the_length_in_it() {
    let (_bed, _, mut guest) = attached(MIB);
    let (whole, cut) = (guest.get(GET_DEVID, 144).ok(), guest.get(GET_DEVID, 16).ok());
    assert_eq!(whole[..8], hex("0000 0003 0000000e"));
    assert_ne!(whole[8..22], [0; 14]);
    assert_eq!(cut, whole[..16]);
}

#[test]
fn what_the_mask_lacks_gives_48_and_all_that_it_has_is_served() {
    let (mut bed, mock, whole) = served(8 * MIB);
    let slice = bed.serve_with("slice", mock.disk(), |options| options.slice = true);
    for (channel, minor) in [(&whole, 0), (&whole, 1), (&slice, 1)] {
        let mut guest = Guest::attach(channel, minor);
        let mask = number(&guest.attributes[16..24]);
        for operation in 1..=17 {
            assert_eq!(
                guest.get(operation, 512).status == 48,
                mask >> operation & 1 == 0,
                "{operation}"
            );
        }
    }
}

#[test]
fn in_band_mode_carries_any_operation() {
    let (_bed, mock, channel) = served(MIB);
    let mut guest = Guest::attach_in_band(&channel);
    guest.data.region().write(0, &pattern(3, 512)).unwrap();
    for (operation, size) in [(BWRITE, 512), (FLUSH, 0), (GET_CAPACITY, 16)] {
        let (sent, reply) =
            guest.in_band(&request(operation, ABSOLUTE, 1, size, &[guest.cookie(0, size)]));
        assert_eq!(reply, [&acked(&sent)[..36], &[0; 4], &sent[40..]].concat());
    }
    assert_eq!(mock.contents(512, 512), pattern(3, 512));
    assert_eq!(guest.buffer(0, 16), hex("00000200 00000000 0000000000000800"));
}
