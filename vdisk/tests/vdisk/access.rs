//! Exclusive access among the channels that share a store.

use ldoms_vdisk::Disk;
use ldoms_vio::mock::eventually;

use crate::bed::*;
use crate::guest::*;

const CLEAR: &str = "0000000000000000";
const EXCLUSIVE: &str = "0000000000000001";
const PREEMPT: &str = "0000000000000003";
const PRESERVE: &str = "0000000000000005";

/// Two guests on one image, which their channels know by different names.
fn rivals() -> (Bed, Guest, Guest) {
    let mut bed = Bed::new();
    std::fs::write(bed.path("image"), [0; 65536]).unwrap();
    std::fs::hard_link(bed.path("image"), bed.path("alias")).unwrap();
    let [first, second] = ["image", "alias"].map(|name| {
        let disk = Disk::open(bed.path(name), &Default::default()).unwrap();
        Guest::attach(&bed.serve(&format!("{name}.socket"), disk), 1)
    });
    (bed, first, second)
}

#[track_caller]
fn is_allowed(guest: &mut Guest) -> bool {
    let allowed = number(&guest.get(GET_ACCESS, 8).ok()) == 1;
    let statuses =
        [guest.read(ABSOLUTE, 0, 512).status, guest.write(ABSOLUTE, 0, &[1; 512]).status];
    assert_eq!(statuses, [if allowed { 0 } else { 13 }; 2]);
    allowed
}

#[test]
fn exclusive_access_shuts_the_other_out_until_it_is_cleared() {
    let (_bed, mut first, mut second) = rivals();
    assert_eq!(first.set(SET_ACCESS, EXCLUSIVE), 0);
    assert_eq!((second.set(SET_ACCESS, EXCLUSIVE), second.set(SET_ACCESS, CLEAR)), (13, 0));
    assert!(is_allowed(&mut first) && !is_allowed(&mut second));
    assert_eq!(first.set(SET_ACCESS, CLEAR), 0);
    assert!(is_allowed(&mut second));
}

#[test]
fn preempt_takes_it_away() {
    let (_bed, mut first, mut second) = rivals();
    assert_eq!((first.set(SET_ACCESS, PRESERVE), second.set(SET_ACCESS, PREEMPT)), (0, 0));
    assert!(!is_allowed(&mut first) && is_allowed(&mut second));
}

#[test]
fn a_reset_by_another_ends_it_unless_it_is_preserved() {
    for (flags, survives) in [(EXCLUSIVE, false), (PRESERVE, true)] {
        let (_bed, mut first, mut second) = rivals();
        assert_eq!((first.set(SET_ACCESS, flags), second.set(RESET, "")), (0, 0));
        assert_eq!(is_allowed(&mut second), !survives);
    }
}

#[test]
fn it_ends_with_the_connection() {
    let (_bed, mut first, mut second) = rivals();
    assert_eq!(first.set(SET_ACCESS, PRESERVE), 0);
    drop(first);
    eventually(|| (second.read(ABSOLUTE, 0, 512).status == 0).then_some(()));
}

#[test]
fn flags_without_exclusive_are_invalid() {
    let (_bed, _, mut guest) = attached(MIB);
    for flags in ["0000000000000002", "0000000000000009", "0100000000000001"] {
        assert_eq!(guest.set(SET_ACCESS, flags), 22);
    }
}
