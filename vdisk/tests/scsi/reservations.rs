//! Reservations among three initiators.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::scsi::Data;
use ldoms_vdisk::{Buffers, Claim, DiskError, Request};

use crate::{Initiator, TEST_UNIT_READY, hex, medium, verdict};

const RESERVE_6: &str = "16 00 00 00 00 00";
const RELEASE_6: &str = "17 00 00 00 00 00";
const READ_KEYS: &str = "5e 00 0000000000 00ff 00";
const READ_RESERVATION: &str = "5e 01 0000000000 00ff 00";

const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;

fn parameters(key: u64, action_key: u64) -> Vec<u8> {
    [key, action_key, 0].map(u64::to_be_bytes).concat()
}

impl Initiator {
    fn out(&mut self, action: u8, kind: u8, key: u64, action_key: u64) -> String {
        let cdb = format!("5f {action:02x} {kind:02x} 0000 00000018 00");
        self.send(&cdb, &parameters(key, action_key))
    }

    /// Whether it may read and write.
    fn rights(&mut self) -> (bool, bool) {
        let [read, write] = [self.run("08 000000 01 00"), self.send("0a 000000 01 00", &[0; 512])];
        assert!([&read, &write].iter().all(|it| *it == "good" || *it == "conflict"), "{read}");
        (read == "good", write == "good")
    }
}

/// Initiators with keys 0xa and 0xb, of which the first has reserved, and one with no key.
fn reserved(kind: u8) -> (Mock, [Initiator; 3]) {
    let medium = medium(|_| ());
    let [mut a, mut b, c] = [(); 3].map(|()| Initiator::new(&medium));
    assert_eq!([a.out(REGISTER, 0, 0, 0xa), b.out(REGISTER, 0, 0, 0xb)], ["good"; 2]);
    assert_eq!(a.out(RESERVE, kind, 0xa, 0), "good");
    (medium, [a, b, c])
}

#[test]
fn reserve_shuts_others_out_until_a_release_or_reset() {
    let medium = medium(|_| ());
    let [mut a, mut b] = [(); 2].map(|()| Initiator::new(&medium));
    assert_eq!([a.run(RESERVE_6), a.run(RESERVE_6), b.run(RELEASE_6)], ["good"; 3]);
    assert_eq!([b.run(RESERVE_6), b.run(TEST_UNIT_READY), a.run(READ_KEYS)], ["conflict"; 3]);
    assert_eq!(b.run("12 00 00 0024 00"), "good");
    assert!(matches!(b.disk.read(0, 512), Err(DiskError::Conflict)));
    assert_eq!([a.run(RELEASE_6), b.run(RESERVE_6)], ["good"; 2]);
    a.unit.reset(a.disk.disk());
    assert_eq!([a.run(TEST_UNIT_READY), b.run(TEST_UNIT_READY)], ["6/29/03"; 2]);
    assert_eq!(a.rights(), (true, true));
}

#[test]
fn each_type_admits_whom_it_should() {
    let (all, reading, none) = ((true, true), (true, false), (false, false));
    for (kind, registrant, stranger) in [
        (1, reading, reading),
        (3, none, none),
        (5, all, reading),
        (6, all, none),
        (7, all, reading),
        (8, all, none),
    ] {
        let (_, [mut a, mut b, mut c]) = reserved(kind);
        assert_eq!([a.rights(), b.rights(), c.rights()], [all, registrant, stranger], "{kind}");
        // Solaris probes its rights with a write of no blocks.
        assert_eq!(
            [c.run(TEST_UNIT_READY), c.run("2a 00 00000000 00 0000 00")],
            ["good", "conflict"]
        );
    }
}

#[test]
fn the_state_can_be_read() {
    let (_, [_a, _b, mut c]) = reserved(5);
    assert_eq!(c.ask(READ_KEYS), hex("00000002 00000010 000000000000000a 000000000000000b"));
    assert_eq!(
        c.ask(READ_RESERVATION),
        hex("00000002 00000010 000000000000000a 00000000 00 05 0000")
    );
    assert_eq!(c.ask("5e 02 0000000000 00ff 00"), hex("0008 00 80 ea01 0000"));
    let status = "00000002 00000060 000000000000000a 00000000 01 05 00000000 0001 00000018 06";
    assert_eq!(c.ask("5e 03 0000000000 0021 00"), hex(status));
}

#[test]
fn wrong_keys_types_and_lists_change_nothing() {
    let (_, [mut a, mut b, mut c]) = reserved(1);
    let before = [c.ask(READ_KEYS), c.ask(READ_RESERVATION)];
    assert_eq!(
        [a.out(REGISTER, 0, 0, 1), a.out(CLEAR, 0, 0xb, 0), c.out(CLEAR, 0, 0, 0)],
        ["conflict"; 3]
    );
    assert_eq!(
        [a.out(RESERVE, 3, 0xa, 0), b.out(RESERVE, 1, 0xb, 0), a.run(RESERVE_6)],
        ["conflict"; 3]
    );
    assert_eq!([b.out(PREEMPT, 1, 0xb, 0xc), b.out(PREEMPT, 1, 0xb, 0)], ["conflict", "5/26/00"]);
    assert_eq!([a.out(RELEASE, 3, 0xa, 0), b.out(RELEASE, 1, 0xb, 0)], ["5/26/04", "good"]);
    assert_eq!([a.out(RESERVE, 2, 0xa, 0), a.out(7, 1, 0xa, 0)], ["5/24/00"; 2]);
    assert_eq!(c.send("5f 00 00 0000 00000017 00", &parameters(0, 1)), "5/1a/00");
    let through_power_loss = hex("0000000000000000 000000000000000c 00000000 01 000000");
    assert_eq!(c.send("5f 00 00 0000 00000018 00", &through_power_loss), "5/26/00");
    c.disk.disk().acquire(0, Claim::empty());
    assert!(matches!(c.disk.wait().unwrap().unwrap().result, Err(DiskError::Conflict)));
    assert_eq!([c.ask(READ_KEYS), c.ask(READ_RESERVATION)], before);
}

#[test]
fn registrants_hear_of_a_release_and_of_a_clear() {
    let (_, [mut a, mut b, mut c]) = reserved(6);
    assert_eq!(a.out(RELEASE, 6, 0xa, 0), "good");
    assert_eq!(
        [&mut a, &mut b, &mut c].map(|it| it.run(TEST_UNIT_READY)),
        ["good", "6/2a/04", "good"]
    );
    assert_eq!(b.out(CLEAR, 0, 0xb, 0), "good");
    assert_eq!(a.run(TEST_UNIT_READY), "6/2a/03");
    assert_eq!(a.ask(READ_KEYS), hex("00000003 00000000"));
}

#[test]
fn a_reservation_ends_with_its_last_holders_registration() {
    let (_, [mut a, _b, mut c]) = reserved(3);
    assert_eq!((a.out(REGISTER, 0, 0xa, 0), c.rights()), ("good".into(), (true, true)));
    let (_, [mut a, mut b, mut c]) = reserved(8);
    assert_eq!((a.out(REGISTER, 0, 0xa, 0), a.rights()), ("good".into(), (false, false)));
    assert_eq!((b.out(6, 0, 0x123, 0), c.rights()), ("good".into(), (true, true)));
}

#[test]
fn a_reservation_outlasts_a_reset_and_its_holder_and_can_be_preempted() {
    let (_, [a, mut b, _c]) = reserved(3);
    drop(a);
    b.unit.reset(b.disk.disk());
    assert_eq!((b.run(TEST_UNIT_READY), b.rights()), ("6/29/03".into(), (false, false)));
    assert_eq!(b.out(PREEMPT, 1, 0xb, 0xa), "good");
    assert_eq!(
        b.ask(READ_RESERVATION),
        hex("00000003 00000010 000000000000000b 00000000 00 01 0000")
    );
}

#[test]
fn a_preemption_ends_after_the_losers_last_write() {
    for (kind, victim) in [(5, 0xa), (7, 0)] {
        let (medium, [mut a, mut b, _c]) = reserved(kind);
        medium.hold();
        a.disk.disk().submit(Request::write(1, 0, Buffers::zeroed(512).unwrap()));
        let list = Data::Out(Buffers::copy_of(&parameters(0xb, victim)).unwrap());
        assert!(b.unit.submit(b.disk.disk(), 2, &hex("5f 05 05 0000 00000018 00"), list).is_none());
        assert!(b.disk.poll().unwrap().is_empty());
        medium.resume();
        a.disk.wait().unwrap();
        assert_eq!(verdict(&b.finish()), "good");
        assert_eq!((a.run(TEST_UNIT_READY), a.rights()), ("6/2a/05".into(), (true, false)));
    }
}
