//! Reading, writing and the rest of SBC.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::scsi::Data;
use ldoms_vdisk::{Buffers, DiskError, Op, Request};

use crate::{Initiator, TEST_UNIT_READY, hex, medium, verdict};

fn start() -> (Mock, Initiator) {
    let medium = medium(|_| ());
    (medium.clone(), Initiator::new(&medium))
}

fn log(medium: &Mock) -> Vec<(Op, u64, u64, bool)> {
    medium.take_log().iter().map(|seen| (seen.op, seen.offset, seen.len, seen.durable)).collect()
}

#[test]
fn each_size_of_read_and_write_addresses_the_same_blocks() {
    let (medium, mut initiator) = start();
    for (fill, (write, read, rest)) in (1..).zip([
        ("0a", "08", "010203 02 00"),
        ("2a", "28", "00 00010203 00 0002 00"),
        ("2e", "28", "00 00010203 00 0002 00"),
        ("aa", "a8", "00 00010203 00000002 00 00"),
        ("8a", "88", "00 0000000000010203 00000002 00 00"),
    ]) {
        assert_eq!(initiator.send(&format!("{write} {rest}"), &[fill; 1500]), "good");
        assert_eq!(medium.contents(0x10203 * 512, 1025), [&[fill; 1024][..], &[0]].concat());
        assert_eq!(initiator.ask(&format!("{read} {rest}")), [fill; 1024]);
    }
    assert_eq!(initiator.ask("08 000000 00 00").len(), 256 * 512);
    assert_eq!(initiator.ask("28 00 00000000 00 0000 00"), []);
}

#[test]
fn a_write_is_durable_unless_the_cache_is_on_and_fua_is_off() {
    let (medium, mut initiator) = start();
    for (cache, flags, durable) in [(false, "00", true), (true, "00", false), (true, "08", true)] {
        initiator.unit.set_write_cache(cache);
        initiator.send(&format!("2a {flags} 00000001 00 0001 00"), &[1; 512]);
        assert_eq!(log(&medium), [(Op::Write, 512, 512, durable)]);
    }
    for cdb in
        ["35 00 00000000 00 0000 00", "91 02 0000000000000000 00000000 00 00", "1b 000000 00 00"]
    {
        assert_eq!(initiator.run(cdb), "good");
        assert_eq!(log(&medium), [(Op::Flush, 0, 0, false)]);
    }
}

#[test]
fn bad_commands_never_reach_the_store() {
    let (medium, mut initiator) = start();
    for (cdb, sense) in [
        ("", "5/20/00"),
        ("04 00 00 00 00 00", "5/20/00"),
        ("43 00 00 00 00 00 00 00 0c 00", "5/20/00"),
        ("28 00 00000000", "5/24/00"),
        ("00 00 00 00 00 04", "5/24/00"),
        ("28 20 00000000 00 0001 00", "5/24/00"),
        ("28 00 0001ffff 00 0002 00", "5/21/00"),
        ("88 00 ffffffffffffffff 00000002 00 00", "5/21/00"),
        ("88 00 0080000000000000 00000001 00 00", "5/21/00"),
        ("88 00 0000000000000000 00010001 00 00", "5/24/00"),
        ("28 00 00000000 00 0009 00", "5/0e/03"),
        ("2a 00 00000000 00 0001 00", "5/0e/03"),
        ("41 00 00000000 00 0000 00", "5/24/00"),
        ("1b 000000 02 00", "5/24/00"),
    ] {
        assert_eq!(initiator.run(cdb), sense, "{cdb}");
    }
    assert_eq!(log(&medium), []);
}

#[test]
fn failures_of_the_store_become_sense_data() {
    let (medium, mut initiator) = start();
    medium.fail_next(Op::Read);
    let response =
        initiator.execute(&hex("08 000000 01 00"), Data::In(Buffers::zeroed(512).unwrap()));
    let sense = hex("70 00 03 00000000 0a 00000000 11 00 00 000000");
    assert_eq!((response.sense.unwrap().to_bytes().to_vec(), response.transferred), (sense, 0));
    assert_eq!(response.error.unwrap().to_string(), "injected failure");

    medium.fail_next_with(Op::Write, DiskError::NoSpace(std::io::ErrorKind::StorageFull.into()));
    assert_eq!(initiator.send("0a 000000 01 00", &[0; 512]), "7/27/07");
    medium.fail_next(Op::Flush);
    assert_eq!(initiator.run("35 00 00000000 00 0000 00"), "3/0c/00");
}

#[test]
fn a_read_only_disk_is_write_protected() {
    let mut initiator = Initiator::new(&medium(|it| it.read_only = true));
    for cdb in ["0a 000000 01 00", "41 00 00000000 00 0001 00", "42 00 00000000 00 0018 00"] {
        assert_eq!(initiator.send(cdb, &[0; 512]), "7/27/00");
    }
    assert_eq!(initiator.ask("1a 08 3f 00 04 00"), hex("2f 00 90 00"));
}

#[test]
fn capacity_has_a_short_and_a_long_form() {
    let long = "9e 10 0000000000000000 00000010 00 00";
    let (_, mut small) = start();
    assert_eq!(small.ask("25 00 00000000 0000 00 00"), hex("0001ffff 00000200"));
    let mut large =
        Initiator::new(&medium(|it| (it.size, it.physical_block_size) = (3 << 40, 4096)));
    assert_eq!(large.ask("25 00 00000000 0000 00 00"), hex("ffffffff 00000200"));
    assert_eq!(large.ask(long), hex("000000017fffffff 00000200 00 03 8000"));
}

#[test]
fn growth_that_the_initiator_did_not_ask_about_is_a_unit_attention() {
    let (medium, mut initiator) = start();
    medium.resize(128 << 20);
    assert_eq!(initiator.ask("25 00 00000000 0000 00 00"), hex("0003ffff 00000200"));
    assert_eq!(initiator.run(TEST_UNIT_READY), "good");
    medium.resize(256 << 20);
    initiator.disk.run(Request::measure(0)).unwrap();
    assert_eq!(initiator.run("12 00 00 0024 00"), "good");
    assert_eq!(initiator.run(TEST_UNIT_READY), "6/2a/09");
    assert_eq!(initiator.run(TEST_UNIT_READY), "good");
}

#[test]
fn verify_finds_the_first_byte_that_differs() {
    let (medium, mut initiator) = start();
    let mut bytes = vec![0; 1200 * 512];
    assert_eq!(initiator.send("2f 02 00000001 00 04b0 00", &bytes), "good");
    bytes[0x9_0001] = 1;
    let data = Data::Out(Buffers::copy_of(&bytes).unwrap());
    let sense = initiator.execute(&hex("2f 02 00000001 00 04b0 00"), data).sense.unwrap();
    assert_eq!(sense.to_bytes()[..14], hex("f0 00 0e 00090001 0a 00000000 1d 00"));
    medium.fail_next(Op::Read);
    assert_eq!(initiator.run("8f 00 0000000000000000 00000001 00 00"), "3/11/00");
}

#[test]
fn write_same_repeats_a_block_durably_or_zeroes() {
    let (medium, mut initiator) = start();
    let block: Vec<u8> = (0..512).map(|at| (at % 251) as u8).collect();
    assert_eq!(initiator.send("41 08 00000001 00 0203 00", &block), "good");
    medium.cut_power();
    assert!(
        medium.contents(0, 517 * 512) == [vec![0; 512], block.repeat(515), vec![0; 512]].concat()
    );
    medium.take_log();
    assert_eq!(initiator.send("41 08 00000002 00 0004 00", &[0; 512]), "good");
    assert_eq!(initiator.run("93 01 0000000000000002 00000004 00 00"), "good");
    assert_eq!(log(&medium), [(Op::WriteZeroes, 1024, 2048, true); 2]);
}

#[test]
fn unmap_does_all_its_ranges_or_none() {
    let (medium, mut initiator) = start();
    let list = |second| {
        hex(&format!("0026 0020 00000000 0000000000000008 00000010 00000000 {second} 00000000"))
    };
    let unmap = "42 00 00000000 00 0028 00";
    assert_eq!(initiator.send(unmap, &list("000000000001ffff 00000002")), "5/21/00");
    assert_eq!(
        initiator.send("42 00 00000000 00 0027 00", &list("000000000001ffff 00000001")),
        "5/1a/00"
    );
    assert_eq!(log(&medium), []);
    assert_eq!(initiator.send(unmap, &list("000000000001ffff 00000001")), "good");
    let discard = |offset, len| (Op::Discard, offset, len, false);
    assert_eq!(
        log(&medium),
        [discard(0x1ffff * 512, 512), discard(4096, 8192), (Op::Flush, 0, 0, false)]
    );
}

#[test]
fn commands_overlap_and_end_in_any_order() {
    let (medium, mut initiator) = start();
    medium.hold();
    for tag in [1, 2] {
        let (cdb, data) = (hex("08 000000 01 00"), Data::In(Buffers::zeroed(512).unwrap()));
        assert!(initiator.unit.submit(initiator.disk.disk(), tag, &cdb, data).is_none());
    }
    assert_eq!(initiator.run(TEST_UNIT_READY), "good");
    for (index, tag) in [(1, 2), (0, 1)] {
        assert!(initiator.unit.is_running(tag));
        medium.complete(index);
        let response = initiator.finish();
        assert_eq!(
            (response.tag, verdict(&response), response.transferred),
            (tag, "good".into(), 512)
        );
    }
}
