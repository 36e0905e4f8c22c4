//! What an ACK promises, seen at the store's boundary.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{DiskError, Op};
use ldoms_vio::mock::{eventually, hex};

use crate::bed::*;
use crate::guest::*;

const ON: &str = "00000001 00000000";
const OFF: &str = "00000000 00000000";

fn survives(mock: &Mock, block: u64) -> bool {
    mock.cut_power();
    mock.contents(block * 512, 512) != [0; 512]
}

#[test]
fn a_write_is_synced_before_its_ack() {
    let (bed, mock, mut guest) = attached(MIB);
    mock.hold();
    guest.prepare(0, BWRITE, ABSOLUTE, 1, &[1; 512]);
    let kick = guest.kick(0, 0);
    assert!(held(&mock, 1)[0].durable);
    assert_eq!(bed.server.status()[0].in_flight, 1);
    assert_eq!(guest.peer.try_receive(), None);
    mock.resume();
    guest.await_ack(&kick);
    assert!(survives(&mock, 1));
}

#[test]
fn flush_covers_every_earlier_write_even_one_still_in_flight() {
    let (bed, mock, mut guest) = attached(MIB);
    assert_eq!(guest.set(SET_WCE, ON), 0);
    guest.write(ABSOLUTE, 1, &[1; 512]).ok();
    mock.hold();
    guest.prepare(0, BWRITE, ABSOLUTE, 2, &[1; 512]);
    guest.prepare(1, FLUSH, 0, 0, &[]);
    let kicks = [guest.kick(0, 0), guest.kick(1, 1)];
    eventually(|| (bed.server.status()[0].in_flight == 2).then_some(()));
    assert_eq!(held(&mock, 1)[0].op, Op::Write);
    mock.resume();
    kicks.iter().for_each(|kick| guest.await_ack(kick));
    guest.write(ABSOLUTE, 3, &[1; 512]).ok();
    assert_eq!([1, 2, 3].map(|block| survives(&mock, block)), [true, true, false]);
}

#[test]
fn the_write_cache_is_on_for_one_connection_only() {
    let (_bed, mock, mut guest) = attached(MIB);
    assert_eq!((guest.set(SET_WCE, "00000002 00000000"), guest.set(SET_WCE, ON)), (22, 0));
    assert_eq!(guest.get(GET_WCE, 8).ok(), hex(ON));
    guest.shake_hands(1);
    assert_eq!(guest.get(GET_WCE, 8).ok(), hex(OFF));
    guest.write(ABSOLUTE, 1, &[1; 512]).ok();
    assert!(survives(&mock, 1));
}

#[test]
fn turning_the_cache_off_or_shutting_down_empties_it() {
    let (mut bed, mock) = (Bed::new(), Mock::new(MIB));
    let mut guest = Guest::attach(
        &bed.serve_with("disk", mock.disk(), |options| options.write_cache = true),
        1,
    );
    guest.write(ABSOLUTE, 1, &[1; 512]).ok();
    assert!(!survives(&mock, 1));
    guest.write(ABSOLUTE, 2, &[1; 512]).ok();
    assert_eq!(guest.set(SET_WCE, OFF), 0);
    assert!(survives(&mock, 2));
    assert_eq!(guest.set(SET_WCE, ON), 0);
    guest.write(ABSOLUTE, 3, &[1; 512]).ok();
    bed.server.shut_down().unwrap();
    assert!(survives(&mock, 3));
}

#[test]
fn shutting_down_answers_what_was_taken() {
    let (mut bed, mock, mut guest) = attached(MIB);
    mock.hold();
    guest.prepare(0, BWRITE, ABSOLUTE, 1, &[1; 512]);
    guest.kick(0, 0);
    held(&mock, 1);
    let closing = std::thread::spawn(move || bed.server.shut_down());
    mock.resume();
    closing.join().unwrap().unwrap();
    assert_eq!(guest.reply(0, 0).status, 0);
}

#[test]
fn a_full_disk_or_an_io_error_fails_that_request_only() {
    let (_bed, mock, mut guest) = attached(MIB);
    mock.fail_next_with(Op::Write, DiskError::NoSpace(std::io::ErrorKind::StorageFull.into()));
    assert_eq!(guest.write(ABSOLUTE, 1, &[1; 512]).status, 28);
    mock.fail_next(Op::Read);
    let failed = guest.read(ABSOLUTE, 1, 512);
    assert_eq!((failed.status, failed.size), (5, 0));
    guest.write(ABSOLUTE, 1, &[1; 512]).ok();
    assert!(survives(&mock, 1));
}

#[test]
fn after_a_failed_flush_no_flush_succeeds() {
    let (mut bed, mock, mut guest) = attached(MIB);
    assert_eq!(guest.set(SET_WCE, ON), 0);
    guest.write(ABSOLUTE, 1, &[1; 512]).ok();
    mock.fail_next(Op::Flush);
    assert_eq!([guest.set(FLUSH, ""), guest.set(FLUSH, "")], [5, 5]);
    guest.shake_hands(1);
    assert_eq!(guest.set(FLUSH, ""), 5);
    assert!(bed.server.shut_down().is_err());
}

#[test]
fn the_next_guest_waits_for_the_last_ones_writes() {
    let (bed, mock, channel) = served(MIB);
    let mut old = Guest::attach(&channel, 1);
    mock.hold();
    old.prepare(0, BWRITE, ABSOLUTE, 1, &[1; 512]);
    old.kick(0, 0);
    held(&mock, 1);
    drop(old);
    let new =
        std::thread::spawn(move || Guest::attach(&channel, 1).write(ABSOLUTE, 1, &[2; 512]).ok());
    eventually(|| bed.server.status()[0].session.is_none().then_some(()));
    // The newest request always goes first, so a new write would overtake the old one.
    while !new.is_finished() {
        std::thread::sleep(std::time::Duration::from_millis(50));
        mock.held().len().checked_sub(1).inspect(|newest| mock.complete(*newest));
    }
    mock.resume();
    assert_eq!(mock.contents(512, 512), [2; 512]);
}
