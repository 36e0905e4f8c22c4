//! What a unit says about itself.

use ldoms_vdisk::scsi::{Data, Response};
use ldoms_vdisk::{Buffers, Identity, Op};

use crate::{Initiator, TEST_UNIT_READY, hex, medium, verdict};

const REPORT_LUNS: &str = "a0 00 00 000000 00000100 00 00";

#[test]
fn inquiry_names_the_disk_and_is_cut_to_the_allocation_length() {
    let identity = Identity(0x0011_2233_4455_6677_8899_aabb_ccdd_eeff_u128.to_be_bytes());
    let mut initiator = Initiator::new(&medium(|it| it.identity = identity));
    let serial = b"00112233445566778899aabbccddeeff";
    assert_eq!(
        initiator.ask("12 00 00 0024 00"),
        b"\0\0\x06\x12\x5b\0\0\x02LDOMS   VIRTUAL DISK    1.0 "
    );
    assert_eq!(initiator.ask("12 00 00 0100 00").len(), 96);
    assert_eq!(initiator.ask("12 01 00 00ff 00"), hex("00 00 0006 00 80 83 b0 b1 b2"));
    assert_eq!(initiator.ask("12 01 80 00ff 00"), [&hex("00 80 0020")[..], serial].concat());
    let designators = hex("00 83 0038  01 03 00 08 3899aabbccddeeff  02 01 00 28");
    assert_eq!(initiator.ask("12 01 83 00ff 00"), [&designators[..], b"LDOMS   ", serial].concat());
    assert_eq!(initiator.run("12 01 89 00ff 00"), "5/24/00");
    assert_eq!(initiator.run("12 00 80 00ff 00"), "5/24/00");
}

#[test]
fn limits_and_provisioning_tell_the_truth() {
    let mut thin = Initiator::new(&medium(|it| it.physical_block_size = 4096));
    let limits = "00 b0 003c 01 00 0008 00010000 00000000 00000000 00200000 00000100 00000008 \
        00000000 0000000000200000";
    assert_eq!(thin.ask("12 01 b0 002c 00"), hex(limits));
    assert_eq!(thin.ask("12 01 b1 0008 00"), hex("00 b1 003c 0000 00 00"));
    assert_eq!(thin.ask("12 01 b2 00ff 00"), hex("00 b2 0004 00 e0 02 00"));
    let mut full = Initiator::new(&medium(|it| it.discard = false));
    assert_eq!(full.ask("12 01 b2 00ff 00"), hex("00 b2 0004 00 00 00 00"));
    assert_eq!(full.run("42 00 00000000 00 0000 00"), "5/20/00");
}

#[test]
fn mode_sense_has_both_headers_and_all_descriptors() {
    let mut initiator = Initiator::new(&medium(|_| ()));
    let control = "0a 0a 02 10 0000000000000000";
    assert_eq!(
        initiator.ask("1a 00 0a 00 ff 00"),
        hex(&format!("17 00 10 08 00020000 00000200 {control}"))
    );
    let long = format!("0022 00 10 01 00 0010 0000000000020000 00000000 00000200 {control}");
    assert_eq!(initiator.ask("5a 10 0a 00 000000 00ff 00"), hex(&long));
    assert_eq!(initiator.ask("1a 08 48 00 08 00"), hex("17 00 10 00 08 12 04 00"));
    assert_eq!(initiator.run("1a 00 c8 00 ff 00"), "5/39/00");
    assert_eq!(initiator.run("1a 00 19 00 ff 00"), "5/24/00");
    assert_eq!(initiator.run("1a 00 0a 01 ff 00"), "5/24/00");
}

#[test]
fn mode_select_switches_the_write_cache_and_nothing_else() {
    let medium = medium(|_| ());
    let mut initiator = Initiator::new(&medium);
    let caching =
        |header: &str, bits: &str| [hex(header), hex("08 12"), hex(bits), vec![0; 17]].concat();
    assert_eq!(initiator.send("15 10 0000 18 00", &caching("00000000", "05")), "5/26/00");
    assert_eq!(initiator.send("15 11 0000 18 00", &caching("00000000", "04")), "5/24/00");
    assert_eq!(initiator.send("15 10 0000 17 00", &caching("00000000", "04")), "5/1a/00");
    assert_eq!(
        initiator.send("15 10 0000 20 00", &caching("00000008 00000000 00001000", "04")),
        "5/26/00"
    );
    assert!(!initiator.unit.write_cache());

    assert_eq!(
        initiator.send("15 10 0000 20 00", &caching("00000008 00000000 00000200", "04")),
        "good"
    );
    assert_eq!(
        (initiator.ask("1a 08 08 00 ff 00")[6], initiator.ask("1a 08 88 00 ff 00")[6]),
        (4, 0)
    );
    assert_eq!(medium.take_log(), []);
    assert_eq!(
        initiator.send("55 10 0000000000 001c 00", &caching("0000000000000000", "00")),
        "good"
    );
    assert!(!initiator.unit.write_cache() && medium.take_log()[0].op == Op::Flush);
}

#[test]
fn a_change_of_luns_is_announced_until_they_are_listed() {
    let mut initiator = Initiator::new(&medium(|_| ()));
    assert_eq!(initiator.ask(REPORT_LUNS), hex("00000008 00000000 0000000000000000"));
    initiator.unit.set_luns(initiator.disk.disk(), &[0, 1]);
    assert_eq!(initiator.run(TEST_UNIT_READY), "6/3f/0e");
    initiator.unit.set_luns(initiator.disk.disk(), &[3, 300]);
    assert_eq!(
        initiator.ask(REPORT_LUNS),
        hex("00000010 00000000 0003000000000000 412c000000000000")
    );
    assert_eq!(initiator.run(TEST_UNIT_READY), "good");
}

#[test]
fn request_sense_collects_a_unit_attention_in_either_format() {
    let mut initiator = Initiator::new(&medium(|_| ()));
    initiator.unit.reset(initiator.disk.disk());
    assert_eq!(initiator.ask("03 01 0000 ff 00"), hex("72 06 29 03 000000 00"));
    assert_eq!(
        initiator.ask("03 00 0000 ff 00"),
        hex("70 00 00 00000000 0a 00000000 00 00 00 000000")
    );
}

#[test]
fn an_absent_unit_can_be_probed() {
    let answer = Buffers::zeroed(16).unwrap();
    let run =
        |cdb| verdict(&Response::for_absent_unit(0, &hex(cdb), Data::In(answer.clone()), &[2]));
    assert_eq!(run(TEST_UNIT_READY), "5/25/00");
    assert_eq!((run("12 00 00 0024 00"), answer.to_vec()[0]), ("good".into(), 0x7f));
    assert_eq!(
        (run(REPORT_LUNS), answer.to_vec()),
        ("good".into(), hex("00000008 00000000 0002000000000000"))
    );
}
