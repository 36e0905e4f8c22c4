//! blkif's requests, from a frontend that keeps the rules.

use std::time::Duration;

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{Identity, Media, Op, Properties};

use super::frontend::{
    BARRIER, BlockFront, FLUSH, READ, SIMPLE, Shape, WRITE, segment_bytes, whole,
};
use super::{Attachment, SIZE, World, await_held, pattern, plain, wait_until};

fn connect(world: &World, disk: &Attachment) -> (BlockFront, Mock) {
    let guest = world.guest(1);
    let medium = world.attach(&guest, "xvda", disk);
    (BlockFront::prepare(world, &guest, SIMPLE).connect(), medium)
}

#[test]
fn parts_of_pages_and_indirect_lists_move_the_right_bytes_in_both_abis() {
    for (wide, persistent) in [(true, false), (true, true), (false, false), (false, true)] {
        let world = World::new();
        let (mut front, medium) =
            BlockFront::start(&world, 1, Shape { wide, persistent, ..SIMPLE });
        let (guest, bytes) = (front.guest.clone(), pattern(1, 1 << 20));
        let source = guest.grant(&bytes);
        let parts = [(source[1], 7, 7), (source[0], 2, 4)];
        assert_eq!(front.call(&front.direct(WRITE, 3, &parts)), 0);
        assert_eq!(medium.contents(1536, 2048), [&bytes[7680..8192], &bytes[1024..2560]].concat());

        let target = guest.grant(&[9; 4096]);
        assert_eq!(front.call(&front.direct(READ, 4, &[(target[0], 1, 2)])), 0);
        assert_eq!(guest.read(&target), [&[9; 512], &bytes[1024..2048], &[9; 2560]].concat());

        let target = guest.grant(&vec![0; 1 << 20]);
        for (operation, pages) in [(WRITE, &source), (READ, &target)] {
            let list = guest.grant(&segment_bytes(&whole(pages)))[0];
            assert_eq!(front.call(&front.indirect(operation, 64, 256, list)), 0);
        }
        assert!(medium.contents(64 * 512, 1 << 20) == bytes && guest.read(&target) == bytes);
        assert_eq!(guest.is_mapped(target[0]), persistent);
    }
}

#[test]
fn each_queue_of_a_multi_page_ring_fills_wraps_and_is_answered_out_of_order() {
    for counts_pages in [false, true] {
        let world = World::new();
        let shape = Shape { queues: 2, pages: 4, counts_pages, ..SIMPLE };
        let (mut front, medium) = BlockFront::start(&world, 1, shape);
        let page = whole(&front.guest.grant(&[1; 4096]));
        for queue in [0, 1, 1] {
            medium.hold();
            for sector in 0..128 {
                let request = front.direct(WRITE, sector, &page);
                front.rings[queue].push(&request);
            }
            await_held(&medium, &[Op::Write; 128]);
            (0..128).rev().for_each(|index| medium.complete(index));
            (0..128).rev().for_each(|sector| assert_eq!(front.response(queue), (sector, WRITE, 0)));
        }
        medium.resume();
    }
}

#[test]
fn more_data_than_the_backend_has_room_for_waits_on_the_ring() {
    let world = World::new();
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    let page = front.guest.grant(&[0; 4096])[0];
    let list = front.guest.grant(&segment_bytes(&[(page, 0, 7); 256]))[0];
    let request = front.indirect(READ, 0, 256, list);
    medium.hold();
    (0..20).for_each(|_| front.rings[0].push(&request));
    await_held(&medium, &[Op::Read; 16]);
    medium.resume();
    (0..20).for_each(|_| assert_eq!(front.response(0), (0, READ, 0)));
}

#[test]
fn the_least_recently_used_grant_makes_room_and_one_in_use_never_does() {
    let world = World::with(|config| config.persistent_grants = 2);
    let (mut front, medium) = BlockFront::start(&world, 1, Shape { persistent: true, ..SIMPLE });
    let (guest, bytes) = (front.guest.clone(), pattern(3, 3 * 4096));
    let pages = guest.grant(&bytes);
    for page in [0, 1, 0, 2] {
        assert_eq!(front.call(&front.direct(WRITE, 0, &whole(&pages[page..=page]))), 0);
    }
    assert_eq!([0, 1, 2].map(|page| guest.is_mapped(pages[page])), [true, false, true]);
    assert_eq!(front.call(&front.direct(WRITE, 0, &whole(&pages))), 0);
    assert_eq!((medium.contents(0, bytes.len()), world.connection().persistent_grants), (bytes, 2));
}

#[test]
fn a_flush_makes_writes_durable_its_own_data_included() {
    let world = World::new();
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    assert_eq!((front.write(0, &[1; 4096]), front.flush(), front.write(8, &[2; 4096])), (0, 0, 0));
    front.begin_write(FLUSH, 16, &[3; 4096]);
    assert_eq!((front.response(0), front.write(24, &[4; 4096])), ((16, FLUSH, 0), 0));
    medium.cut_power();
    assert_eq!([0, 1, 2, 3].map(|page| medium.contents(page * 4096, 1)[0]), [1, 2, 3, 0]);
}

#[test]
fn without_a_write_cache_each_write_is_durable() {
    let world = World::new();
    let (mut front, medium) = connect(&world, &Attachment { write_cache: false, ..plain("disk") });
    assert_eq!(front.write(0, &[1; 4096]), 0);
    medium.cut_power();
    assert_eq!(medium.contents(0, 4096), [1; 4096]);
}

#[test]
fn a_barrier_runs_alone_between_what_came_before_and_after() {
    let world = World::new();
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    medium.hold();
    for (operation, sector) in [(WRITE, 0), (BARRIER, 8), (WRITE, 16)] {
        front.begin_write(operation, sector, &[1; 4096]);
    }
    for op in [Op::Write, Op::Flush, Op::Write, Op::Write] {
        await_held(&medium, &[op]);
        medium.complete(0);
    }
    assert_eq!(
        [(); 3].map(|()| front.response(0)),
        [(0, WRITE, 0), (8, BARRIER, 0), (16, WRITE, 0)]
    );
    assert!(medium.take_log()[2].durable);
    medium.resume();
}

#[test]
fn after_a_failed_flush_writes_fail_and_a_restart_does_not_forget_it() {
    let mut world = World::new();
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    medium.fail_next(Op::Flush);
    assert_eq!((front.flush(), front.write(0, &[1; 4096])), (-1, -1));
    world.stop();
    world.start();
    front.nodes.expect("state", "6");
    assert!(front.nodes.get("error").contains("failed a flush"));
}

#[test]
fn a_discard_reaches_the_store_and_is_never_called_secure() {
    let world = World::new();
    let (mut front, medium) = BlockFront::start(&world, 1, Shape { wide: false, ..SIMPLE });
    assert_eq!(["feature-discard", "discard-secure"].map(|node| front.nodes.get(node)), ["1", "0"]);
    assert_eq!(front.call(&front.discard(8, 2048)), 0);
    let seen = medium.take_log()[0];
    assert_eq!((seen.op, seen.offset, seen.len), (Op::Discard, 4096, 1 << 20));
}

#[test]
fn a_disc_says_what_it_is_and_takes_only_an_empty_flush() {
    let (world, mut disc) = (World::new(), plain("disc"));
    disc.options.media = Some(Media::Cd);
    let (mut front, _) = connect(&world, &disc);
    assert_eq!(world.store.get(&format!("{}/device-type", front.nodes.front)).unwrap(), "cdrom");
    assert_eq!(front.nodes.get("info"), "5");
    assert_eq!((front.write(0, &[1; 4096]), front.flush()), (-1, 0));
}

#[test]
fn large_blocks_are_still_counted_in_sectors_of_512_bytes() {
    let world = World::new();
    let mut large = Properties::new(SIZE, Identity::random());
    (large.block_size, large.physical_block_size) = (4096, 16384);
    let (guest, medium) = (world.guest(1), world.add_medium("disk", Mock::with(large)));
    world.toolstack().attach(1, "xvda".parse().unwrap(), &plain("disk")).unwrap();
    let mut front = BlockFront::prepare(&world, &guest, SIMPLE).connect();
    let nodes = ["sectors", "sector-size", "physical-sector-size", "feature-discard"];
    assert_eq!(nodes.map(|node| front.nodes.get(node)), ["16384", "4096", "16384", "0"]);
    assert_eq!((front.write(8, &[1; 4096]), front.write(1, &[2; 4096])), (0, -1));
    assert_eq!(medium.contents(4095, 2), [0, 1]);
}

#[test]
fn a_store_that_grows_is_announced_and_can_be_used() {
    let world = World::with(|config| config.measure_interval = Duration::from_millis(10));
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    assert_eq!(front.write(SIZE / 512, &[1; 4096]), -1);
    medium.resize(2 * SIZE);
    front.nodes.expect("sectors", "32768");
    assert_eq!(front.write(SIZE / 512, &[1; 4096]), 0);
}

#[test]
fn a_guest_that_has_not_asked_for_a_signal_gets_none() {
    let world = World::new();
    let (mut front, _) = BlockFront::start(&world, 1, SIMPLE);
    front.rings[0].store(12, 5);
    (0..4).for_each(|_| front.begin_write(WRITE, 0, &[1; 4096]));
    wait_until("the responses", || world.connection().counters.requests == 4);
    assert_eq!((front.rings[0].load(8), front.guest.signals(front.rings[0].port).0), (4, 0));
}
