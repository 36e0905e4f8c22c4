//! Guests that break the rules harm only themselves.

use ldoms_hv::Rights;
use ldoms_vio::mock::{eventually, hex56};
use proptest::prelude::*;

use crate::bed::*;
use crate::guest::*;

#[test]
fn a_broken_rule_draws_a_nack_and_a_reset_and_the_guest_may_begin_again() {
    let (bed, _, mut guest) = attached(MIB);
    let offences: [fn(&mut Guest) -> Vec<u8>; 4] = [
        |guest| guest.kick(DESCRIPTORS, DESCRIPTORS),
        |guest| guest.kick(0, DESCRIPTORS),
        |guest| guest.kick(3, 3),
        |guest| {
            guest.sequence += 1;
            guest.prepare(0, FLUSH, 0, 0, &[]);
            guest.kick(0, 0)
        },
    ];
    for offend in offences {
        guest.assert_served();
        let kick = offend(&mut guest);
        assert_eq!(guest.peer.await_reset(), [with_subtype(4, &kick)]);
        guest.peer.await_link();
        guest.shake_hands(1);
    }
    assert_eq!(bed.server.status()[0].counters.faults, 4);
}

#[test]
fn an_impossible_mode_or_ring_is_refused() {
    let (_bed, _, channel) = served(MIB);
    for mode in [0, 1, 4, 255] {
        let mut guest = Guest::connect(&channel);
        guest.accepted(&version(1));
        assert_eq!(guest.peer.exchange(&attributes(mode, 256))[..4], [1, 4, 0, 2]);
    }
    for (count, len) in
        [(0, 64), (8, 0), (8, 40), (8, 52), (1000, 64), (u32::MAX, u32::MAX as usize)]
    {
        let mut guest = Guest::connect(&channel);
        guest.agree(1, 3);
        let registration = guest.registration(3, count, len);
        assert_eq!(guest.peer.exchange(&registration)[..4], [1, 4, 0, 3], "{count} of {len}");
    }
}

#[test]
fn a_buffer_that_is_not_as_the_guest_says_fails_its_request() {
    let (_bed, mock, mut guest) = attached(MIB);
    let write_only = guest.peer.export(8192, Rights::COPY_WRITE | Rights::MAP_WRITE);
    write_only.region().fill(1);
    let mut too_many = request(BWRITE, ABSOLUTE, 0, 512, &[guest.cookie(0, 512)]);
    too_many[32..36].fill(0xff);
    for (request, status) in [
        (too_many, 22),
        (request(BWRITE, ABSOLUTE, 0, 1024, &[guest.cookie(0, 512)]), 22),
        (request(BWRITE, ABSOLUTE, 0, 512, &[(write_only.cookie().address(), 512)]), 5),
        (request(BWRITE, ABSOLUTE, 0, 512, &[(1 << 40, 512)]), 5),
        (request(BREAD, ABSOLUTE, 0, 512, &[(u64::MAX - 7, 512)]), 5),
        (request(SET_EFI, 0, 0, usize::MAX, &[(0, usize::MAX)]), 22),
    ] {
        guest.publish(0, 1, &request);
        assert_eq!(guest.finish(0).status, status, "{request:02x?}");
    }
    assert_eq!(mock.contents(0, 512), [0; 512]);
}

#[test]
fn a_descriptor_that_changes_after_it_was_read_is_served_as_it_was() {
    let (_bed, mock, mut guest) = attached(MIB);
    mock.hold();
    guest.prepare(0, BREAD, ABSOLUTE, 0, &[1; 512]);
    guest.prepare(1, SET_WCE, 0, 0, &[0; 8]);
    guest.kick(0, 0);
    guest.kick(1, 1);
    eventually(|| (guest.descriptor(1)[0] == 3).then_some(()));
    guest.prepare(1, BWRITE, ABSOLUTE, 0, &[0; 512]);
    mock.resume();
    guest.peer.receive();
    guest.peer.receive();
    assert!(mock.take_log().iter().all(|seen| seen.op == ldoms_vdisk::Op::Read));
}

#[test]
fn a_stalled_store_or_handshake_holds_up_only_its_own_channel() {
    let (mut bed, mock, mut stalled) = attached(MIB);
    let mut neighbour =
        Guest::attach(&bed.serve("other", ldoms_vdisk::mock::Mock::new(MIB).disk()), 1);
    let mut silent = Guest::connect(&bed.serve("third", ldoms_vdisk::mock::Mock::new(MIB).disk()));
    silent.peer.send(&hex56("01010001 00000001 00010001 03"));
    mock.hold();
    stalled.prepare(0, BREAD, ABSOLUTE, 0, &[0; 512]);
    stalled.kick(0, 0);
    held(&mock, 1);
    neighbour.assert_served();
    mock.resume();
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_request_is_answered(slice_export: bool, requests in prop::collection::vec(any_request(), 40)) {
        let (mut bed, mock) = (Bed::new(), ldoms_vdisk::mock::Mock::new(4 * MIB));
        let mut guest = Guest::attach(&bed.serve_with("disk", mock.disk(), |options| options.slice = slice_export), 1);
        for (operation, slice, block, buffer) in requests {
            prop_assert!([0, 5, 22, 48].contains(&guest.run(operation, slice, block, &buffer).status));
        }
        guest.assert_served();
    }
}

/// Mostly small numbers, which get past the first checks.
fn any_request() -> impl Strategy<Value = (u8, u8, u64, Vec<u8>)> {
    let word = || prop_oneof![4 => 0..40u64, 1 => Just(u64::MAX), 1 => any::<u64>()];
    let words = prop_oneof![0..8usize, Just(42), Just(64)]
        .prop_flat_map(move |len| prop::collection::vec(word(), len));
    let buffer = words.prop_map(|words| words.into_iter().flat_map(u64::to_be_bytes).collect());
    (0..19u8, prop_oneof![0..9u8, Just(ABSOLUTE)], word(), buffer)
}
