//! vscsiif, from a frontend that keeps the rules and from one that does not.

use ldoms_vdisk::Op;
use ldoms_vdisk::mock::Mock;

use super::frontend::{FrontRing, Nodes};
use super::hypervisor::Guest;
use super::{World, await_held, is_released, pattern, plain};

const OUT: u8 = 1;
const IN: u8 = 2;
const NONE: u8 = 3;
const HOST_ERROR: u32 = 0x70000;
const TEST_UNIT_READY: [u8; 6] = [0; 6];

/// A grant, an offset and a length.
type Segment = (u32, u16, u16);

fn segment_bytes(segments: &[Segment]) -> Vec<u8> {
    let words = |&(page, offset, len): &Segment| [page, u32::from(len) << 16 | u32::from(offset)];
    segments.iter().flat_map(words).flat_map(u32::to_le_bytes).collect()
}

fn command(lun: u8, cdb: &[u8], direction: u8, segments: &[Segment]) -> Vec<u8> {
    let mut slot = [&[1, 0, 1, cdb.len() as u8], cdb].concat();
    slot.resize(26, 0);
    slot.extend([lun, 0, 0, 0, direction, segments.len() as u8]);
    [slot, segment_bytes(segments)].concat()
}

fn patched(mut request: Vec<u8>, changes: &[(usize, u8)]) -> Vec<u8> {
    changes.iter().for_each(|&(at, byte)| request[at] = byte);
    request
}

fn transfer(opcode: u8, block: u8, count: u16) -> [u8; 10] {
    [opcode, 0, 0, 0, 0, block, 0, (count >> 8) as u8, count as u8, 0]
}

#[derive(Debug, PartialEq)]
struct Answer {
    rqid: u8,
    result: u32,
    /// The key and the additional code.
    sense: Option<[u8; 3]>,
    residual: u32,
}

const GOOD: Answer = Answer { rqid: 1, result: 0, sense: None, residual: 0 };

struct ScsiFront {
    guest: Guest,
    nodes: Nodes,
    ring: FrontRing,
}

impl ScsiFront {
    fn start(world: &World) -> (Self, Mock) {
        let guest = world.guest(1);
        let medium = world.attach(&guest, "0:0:0:0", &plain("first"));
        (Self::connect(world, &guest), medium)
    }

    fn connect(world: &World, guest: &Guest) -> Self {
        let (nodes, ring) = (Nodes::of(world, guest, "vscsi/0"), FrontRing::new(guest, 1, 252));
        nodes.set("ring-ref", ring.pages[0]);
        nodes.set("event-channel", ring.port);
        nodes.step(3, 4);
        assert_eq!(
            ["vscsi-devs/dev-0/state", "feature-sg-grant"].map(|it| nodes.get(it)),
            ["3", "256"]
        );
        nodes.set("state", 4);
        nodes.expect("vscsi-devs/dev-0/state", "4");
        Self { guest: guest.clone(), nodes, ring }
    }

    #[track_caller]
    fn answer(&mut self) -> Answer {
        let slot = self.ring.pop();
        let word = |at: usize| u32::from_le_bytes(slot[at..at + 4].try_into().unwrap());
        let unused = [&slot[2..3], &slot[4 + usize::from(slot[3])..100], &slot[108..]].concat();
        assert!(unused.iter().all(|&byte| byte == 0), "padding in {slot:?}");
        let sense = (slot[3] > 0).then(|| [slot[6], slot[16], slot[17]]);
        Answer { rqid: slot[0], result: word(100), sense, residual: word(104) }
    }

    #[track_caller]
    fn call(&mut self, request: &[u8]) -> Answer {
        self.ring.push(request);
        self.answer()
    }

    fn ready(&mut self, lun: u8) -> Option<[u8; 3]> {
        self.call(&command(lun, &TEST_UNIT_READY, NONE, &[])).sense
    }

    /// Plays the guest's part in adding or removing LUN 1, and gives the state that it scans.
    fn reconfigure(&self) -> String {
        self.nodes.expect("state", "7");
        self.nodes.step(7, 8);
        let scanned = self.nodes.get("vscsi-devs/dev-1/state");
        self.nodes.step(4, 4);
        scanned
    }
}

#[test]
fn segments_at_any_offset_move_the_right_bytes_listed_directly_or_in_pages() {
    let world = World::new();
    let (mut front, medium) = ScsiFront::start(&world);
    let (guest, bytes) = (front.guest.clone(), pattern(1, 40 * 4096));
    let source = guest.grant(&bytes);
    let parts = [(source[1], 4095, 1), (source[0], 3, 0), (source[0], 7, 1023)];
    assert_eq!(front.call(&command(0, &transfer(0x2a, 1, 2), OUT, &parts)), GOOD);
    assert_eq!(medium.contents(512, 1024), [&bytes[8191..8192], &bytes[7..1030]].concat());

    let target = guest.grant(&vec![0; bytes.len()]);
    for (opcode, direction, pages) in [(0x2a, OUT, &source), (0x28, IN, &target)] {
        let segments: Vec<_> = pages.iter().map(|&page| (page, 0, 4096)).collect();
        let list = guest.grant(&[vec![0; 4000], segment_bytes(&segments)].concat());
        let pieces = [(list[0], 4000, 96), (list[1], 0, 224)];
        let request = command(0, &transfer(opcode, 8, 320), direction, &pieces);
        assert_eq!(front.call(&patched(request, &[(31, 0x82)])), GOOD);
    }
    assert!(medium.contents(4096, bytes.len()) == bytes && guest.read(&target) == bytes);
}

#[test]
fn a_short_answer_has_a_residual_and_a_failure_has_sense_and_neither_has_stale_bytes() {
    let world = World::new();
    let (mut front, medium) = ScsiFront::start(&world);
    let secret = front.guest.grant(&[0x5e; 4096])[0];
    assert_eq!(front.call(&command(0, &transfer(0x2a, 0, 8), OUT, &[(secret, 0, 4096)])), GOOD);
    let page = front.guest.grant(&[1; 4096]);
    let buffer = [(page[0], 0, 512)];
    let capacity = front.call(&command(0, &transfer(0x25, 0, 0), IN, &buffer));
    assert_eq!(capacity, Answer { residual: 504, ..GOOD });
    medium.fail_next(Op::Read);
    let failed = front.call(&command(0, &transfer(0x28, 0, 1), IN, &buffer));
    assert_eq!(failed, Answer { result: 2, sense: Some([3, 0x11, 0]), residual: 512, ..GOOD });
    assert_eq!(front.guest.read(&page), [&[0, 0, 0x3f, 0xff, 0, 0, 2, 0][..], &[1; 4088]].concat());
}

#[test]
fn malformed_commands_fail_alone() {
    let world = World::new();
    let (mut front, medium) = ScsiFront::start(&world);
    let page = front.guest.grant(&[0; 4096])[0];
    let write = |segments: &[Segment]| command(0, &transfer(0x2a, 0, 1), OUT, segments);
    let good = write(&[(page, 0, 512)]);
    let malformed = [
        patched(good.clone(), &[(2, 0)]),
        patched(good.clone(), &[(2, 4)]),
        patched(good.clone(), &[(3, 17)]),
        patched(good.clone(), &[(30, 0)]),
        patched(good.clone(), &[(30, NONE)]),
        patched(good.clone(), &[(31, 27)]),
        patched(good.clone(), &[(31, 0xff)]),
        write(&[(page, 4096, 0)]),
        write(&[(page, 3585, 512)]),
        write(&[(page, u16::MAX, u16::MAX)]),
        write(&[(0xdead_beef, 0, 512)]),
        patched(write(&[(page, 0, 12)]), &[(31, 0x81)]),
        patched(write(&[(page, 0, 4096)]), &[(31, 0x81)]),
        patched(write(&[(page, 4088, 16)]), &[(31, 0x81)]),
        patched(write(&[(0xdead_beef, 0, 8)]), &[(31, 0x81)]),
    ];
    for request in malformed {
        assert_eq!(front.call(&request).result, HOST_ERROR, "{request:?}");
    }
    assert_eq!(front.call(&write(&[(page, 0, 511)])).sense, Some([5, 0x0e, 3]));
    assert_eq!(front.call(&patched(good.clone(), &[(30, IN)])).sense, Some([5, 0x0e, 3]));
    assert_eq!(front.call(&patched(good.clone(), &[(3, 0)])).sense, Some([5, 0x20, 0]));
    assert_eq!(front.ready(9), Some([5, 0x25, 0]));
    assert_eq!(medium.take_log(), []);
    assert_eq!(front.call(&good), GOOD);
}

#[test]
fn an_abort_and_a_reset_are_answered_after_the_command_that_they_concern() {
    let world = World::new();
    let (mut front, medium) = ScsiFront::start(&world);
    let page = front.guest.grant(&[0; 4096])[0];
    let write = command(0, &transfer(0x2a, 0, 1), OUT, &[(page, 0, 512)]);
    let management =
        |rqid, act, victim| patched(write.clone(), &[(0, rqid), (2, act), (28, victim)]);
    let done = |rqid| Answer { rqid, result: 0x2002, ..GOOD };
    medium.hold();
    for request in [write.clone(), management(2, 2, 1), management(3, 3, 0), management(4, 2, 9)] {
        front.ring.push(&request);
    }
    assert_eq!(front.answer(), done(4));
    await_held(&medium, &[Op::Write]);
    assert!(!front.ring.has_response());
    medium.resume();
    assert_eq!([(); 3].map(|()| front.answer()), [GOOD, done(2), done(3)]);
    assert_eq!([front.ready(0), front.ready(0)], [Some([6, 0x29, 3]), None]);
    assert_eq!(front.call(&patched(management(5, 3, 0), &[(26, 9)])).result, 0x2003);
}

#[test]
fn units_come_and_go_while_the_first_is_served_and_the_host_goes_with_the_last() {
    let world = World::new();
    let (mut front, first) = ScsiFront::start(&world);
    let guest = front.guest.clone();
    assert!(world.toolstack().attach(1, "0:0:0:1".parse().unwrap(), &plain("missing")).is_err());
    for _ in 0..2 {
        let second = world.attach(&guest, "0:0:0:1", &plain("second"));
        assert_eq!(front.reconfigure(), "3");
        assert_eq!([front.ready(0), front.ready(1)], [Some([6, 0x3f, 0x0e]), None]);
        let page = guest.grant(&[1; 4096]);
        let report_luns = [0xa0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0];
        assert_eq!(front.call(&command(0, &report_luns, IN, &[(page[0], 0, 24)])), GOOD);
        assert_eq!([3, 9, 17].map(|at| guest.read(&page)[at]), [16, 0, 1]);

        let detach = world.begin_detach(&guest, "0:0:0:1");
        front.nodes.expect("state", "7");
        // Linux flushes a disk while it removes it.
        assert_eq!(front.call(&command(1, &transfer(0x35, 0, 0), NONE, &[])), GOOD);
        assert_ne!(front.reconfigure(), "3");
        detach.join().unwrap().unwrap();
        assert!(is_released(&second));
        assert_eq!([front.ready(1), front.ready(0)], [Some([5, 0x25, 0]), Some([6, 0x3f, 0x0e])]);
    }
    let detach = world.begin_detach(&guest, "0:0:0:0");
    front.nodes.expect("state", "5");
    front.nodes.set("state", 6);
    detach.join().unwrap().unwrap();
    assert!(is_released(&first) && guest.is_untouched());
}

#[test]
fn what_is_synchronized_or_forced_survives_a_power_cut() {
    const FUA: u8 = 8;
    let world = World::new();
    let (mut front, medium) = ScsiFront::start(&world);
    let page = front.guest.grant(&[1; 4096])[0];
    let write = |block| command(0, &transfer(0x2a, block, 1), OUT, &[(page, 0, 512)]);
    let left_by_a_power_cut = || {
        medium.cut_power();
        [0, 1, 2, 3].map(|block| medium.contents(block * 512, 512) == [1; 512])
    };
    for request in [write(0), command(0, &transfer(0x35, 0, 0), NONE, &[]), write(1)] {
        assert_eq!(front.call(&request), GOOD);
    }
    assert_eq!(left_by_a_power_cut(), [true, false, false, false]);
    for request in [patched(write(2), &[(5, FUA)]), write(3)] {
        assert_eq!(front.call(&request), GOOD);
    }
    assert_eq!(left_by_a_power_cut(), [true, false, true, false]);
}

#[test]
fn a_write_cache_that_the_guest_turned_off_stays_off_after_a_restart() {
    let mut world = World::new();
    let (mut front, medium) = ScsiFront::start(&world);
    let page = front.guest.grant(&[&[0, 0, 0, 0, 8, 18][..], &[0; 18]].concat())[0];
    assert_eq!(front.call(&command(0, &[0x15, 0x10, 0, 0, 24, 0], OUT, &[(page, 0, 24)])), GOOD);
    world.stop();
    front.ring.push(&command(0, &transfer(0x2a, 0, 1), OUT, &[(page, 0, 512)]));
    world.start();
    assert_eq!(front.answer(), GOOD);
    assert!(medium.take_log().pop().is_some_and(|seen| seen.op == Op::Write && seen.durable));
}

#[test]
fn a_new_frontend_finds_the_units_to_scan_after_its_predecessor_broke_the_ring() {
    let world = World::new();
    let (front, _) = ScsiFront::start(&world);
    front.ring.store(0, 17);
    front.guest.signal(front.ring.port);
    front.nodes.expect("state", "6");
    front.nodes.step(1, 2);
    let mut front = ScsiFront::connect(&world, &front.guest);
    assert_eq!(front.ready(0), None);
}

#[test]
fn a_guest_that_connects_does_not_end_the_reservation_of_another() {
    let world = World::new();
    let (mut holder, _) = ScsiFront::start(&world);
    assert_eq!(holder.call(&command(0, &[0x16, 0, 0, 0, 0, 0], NONE, &[])), GOOD);
    let guest = world.guest(2);
    world.toolstack().attach(2, "0:0:0:0".parse().unwrap(), &plain("first")).unwrap();
    let mut rival = ScsiFront::connect(&world, &guest);
    assert_eq!(rival.call(&command(0, &TEST_UNIT_READY, NONE, &[])).result, 0x18);
    assert_eq!(holder.ready(0), None);
}
