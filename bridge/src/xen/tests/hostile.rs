//! Block frontends that break the rules. Each test has a bystander, who must not notice.

use std::num::NonZeroUsize;
use std::time::Instant;

use ldoms_vdisk::Op;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::frontend::{BlockFront, FLUSH, READ, SIMPLE, Shape, WRITE, segment_bytes, whole};
use super::{SIZE, World, await_held, is_released, pattern, plain, wait_until};

const NOT_GRANTED: u32 = 0xdead_beef;

fn with_bystander(test: impl FnOnce(&World)) {
    let world = World::with(|config| config.workers = NonZeroUsize::MIN);
    let (mut bystander, _) = BlockFront::start(&world, 9, SIMPLE);
    test(&world);
    bystander.prove_alive();
}

#[test]
fn a_request_and_its_list_that_change_after_they_were_read_change_nothing() {
    with_bystander(|world| {
        let (mut front, medium) = BlockFront::start(world, 1, SIMPLE);
        let (guest, bytes) = (front.guest.clone(), pattern(1, 8192));
        assert_eq!(front.write(8, &bytes), 0);
        let target = guest.grant(&[0; 8192]);
        let list = guest.grant(&segment_bytes(&whole(&target)));
        let request = front.indirect(READ, 8, 2, list[0]);
        medium.hold();
        front.rings[0].push(&request);
        await_held(&medium, &[Op::Read]);
        front.rings[0].shared.slice(64, 4032).unwrap().fill(0xff);
        guest.pages(&list).fill(0xff);
        medium.resume();
        assert_eq!((front.response(0), guest.read(&target)), ((8, READ, 0), bytes));
    });
}

#[test]
fn a_wild_producer_closes_the_device_until_the_guest_starts_afresh() {
    for producer in [33, u32::MAX] {
        with_bystander(|world| {
            let (front, medium) = BlockFront::start(world, 1, SIMPLE);
            front.rings[0].store(0, producer);
            front.guest.signal(front.rings[0].port);
            front.nodes.expect("state", "6");
            assert!(front.nodes.get("error").contains("producer"));
            assert!(front.guest.is_untouched() && medium.take_log().is_empty());
            BlockFront::prepare(world, &front.guest, SIMPLE).connect().prove_alive();
        });
    }
}

#[test]
fn bad_segments_grants_ranges_and_operations_fail_alone() {
    for persistent in [false, true] {
        with_bystander(|world| {
            let (mut front, medium) = BlockFront::start(world, 1, Shape { persistent, ..SIMPLE });
            let page = front.guest.grant(&[7; 4096])[0];
            let good = (page, 0, 7);
            let list = front.guest.grant(&segment_bytes(&[good; 512]))[0];
            let bad_list = front.guest.grant(&segment_bytes(&[good, (page, 0, 8)]))[0];
            let failing = [
                front.direct(WRITE, 0, &[]),
                front.direct(READ, 0, &[]),
                front.request([WRITE, 12, 0, 0], 0, &segment_bytes(&[good; 11])),
                front.direct(WRITE, 0, &[good, (page, 3, 2)]),
                front.direct(WRITE, 0, &[(page, 0, 8)]),
                front.direct(WRITE, 0, &[(page, 255, 255)]),
                front.direct(WRITE, 0, &[good, (NOT_GRANTED, 0, 7)]),
                front.direct(WRITE, SIZE / 512 - 7, &[good]),
                front.direct(WRITE, 1 << 55, &[good]),
                front.direct(READ, u64::MAX, &[good]),
                front.indirect(WRITE, 0, 0, list),
                front.indirect(WRITE, 0, 257, list),
                front.indirect(WRITE, 0, u16::MAX, list),
                front.indirect(WRITE, 0, 2, bad_list),
                front.indirect(WRITE, 0, 1, NOT_GRANTED),
                front.indirect(FLUSH, 0, 1, list),
                front.indirect(5, 0, 1, list),
                front.indirect(6, 0, 1, list),
                front.discard(8, u64::MAX),
                front.discard(1 << 55, 8),
            ];
            for request in failing {
                assert_eq!(front.call(&request), -1, "{request:?}");
            }
            for unknown in [4, 7, 255] {
                assert_eq!(front.call(&front.direct(unknown, 0, &[good])), -2);
            }
            assert_eq!(medium.take_log(), []);

            let protected = front.guest.grant(&[7; 4096]);
            front.guest.protect(protected[0]);
            assert_eq!(front.call(&front.direct(READ, 0, &whole(&protected))), -1);
            assert_eq!(front.call(&front.direct(WRITE, 0, &whole(&protected))), 0);
            front.prove_alive();
        });
    }
}

#[test]
fn any_slot_gets_one_response() {
    with_bystander(|world| {
        // A list of zeros names page 0, which must therefore not be the ring.
        let page = world.guest(1).grant(&[0; 4096])[0] as u8;
        let front = BlockFront::start(world, 1, Shape { persistent: true, ..SIMPLE }).0;
        let front = std::cell::RefCell::new(front);
        let word = prop_oneof![Just([page, 0, 0, 0]), any::<[u8; 4]>(), Just([2, 7, 0, 0])];
        let slots = (0..8u8, 0..13u8, 0..SIZE / 256, prop::collection::vec(word, 22));
        let mut runner = TestRunner::new(ProptestConfig::with_cases(64));
        let outcome = runner.run(&slots, |(operation, count, sector, rest)| {
            let mut front = front.borrow_mut();
            let request = front.request([operation, count, 1, 0], sector, rest.as_flattened());
            prop_assert!((-2..=0).contains(&front.call(&request)));
            Ok(())
        });
        outcome.unwrap();
        front.borrow_mut().prove_alive();
    });
}

#[test]
fn nothing_changes_a_read_only_disk() {
    with_bystander(|world| {
        let (guest, mut disk) = (world.guest(1), plain("disk"));
        disk.options.read_only = true;
        let medium = world.attach(&guest, "xvda", &disk);
        let mut front = BlockFront::prepare(world, &guest, SIMPLE).connect();
        assert_eq!(["info", "feature-discard"].map(|node| front.nodes.get(node)), ["4", "0"]);
        assert_eq!(front.call(&front.discard(0, 8)), -2);
        for operation in 1..=3 {
            front.begin_write(operation, 0, &[1; 4096]);
            assert_eq!(front.response(0).2, -1);
        }
        assert!(medium.take_log().iter().all(|seen| !seen.op.modifies()));
    });
}

#[test]
fn a_failed_read_gives_the_guest_nothing_of_an_earlier_request() {
    with_bystander(|world| {
        let (mut front, medium) = BlockFront::start(world, 1, SIMPLE);
        assert_eq!(front.write(0, &[0x5e; 4096]), 0);
        let page = front.guest.grant(&[1; 4096]);
        medium.fail_next(Op::Read);
        assert_eq!(front.call(&front.direct(READ, 8, &whole(&page))), -1);
        assert_eq!(front.guest.read(&page), [1; 4096]);
    });
}

#[test]
fn absurd_nodes_close_the_device_and_say_why() {
    let long = "9".repeat(2000);
    let cases = [
        ("protocol", "sparc\n\x1b[2J\0", r#""sparc\n\u{1b}[2J\0""#),
        ("ring-ref", "-1", "must be a number"),
        ("ring-ref", &long, "must be a number"),
        ("ring-ref", "4000000000", "cannot map"),
        ("event-channel", "", "must be a number"),
        ("event-channel", "77777", "cannot bind"),
        ("ring-page-order", "5", "power of two up to 16"),
        ("ring-page-order", "4294967295", "power of two up to 16"),
        ("ring-page-order", "1", "has not written its ring-ref0"),
        ("num-ring-pages", "0", "power of two"),
        ("num-ring-pages", "3", "power of two"),
        ("multi-queue-num-queues", "0", "from 1 to 4"),
        ("multi-queue-num-queues", "4000000000", "from 1 to 4"),
        ("multi-queue-num-queues", "2", "has not written its queue-0/"),
    ];
    with_bystander(|world| {
        let guest = world.guest(1);
        world.attach(&guest, "xvda", &plain("disk"));
        for (node, value, reason) in cases {
            let nodes = BlockFront::prepare(world, &guest, SIMPLE).nodes;
            nodes.set(node, value);
            nodes.step(3, 6);
            let error = nodes.get("error");
            assert!(error.contains(reason) && error.len() < 200, "{node}: {error}");
            assert!(guest.is_untouched());
            world.store.remove(&format!("{}/{node}", nodes.front));
        }
        BlockFront::prepare(world, &guest, SIMPLE).connect().prove_alive();
    });
}

#[test]
fn a_guest_that_flaps_with_a_write_in_flight_can_connect_afterwards() {
    with_bystander(|world| {
        let (mut front, medium) = BlockFront::start(world, 1, Shape { persistent: true, ..SIMPLE });
        medium.hold();
        front.begin_write(WRITE, 0, &[1; 4096]);
        await_held(&medium, &[Op::Write]);
        let states = ["6", "1", "3", "4", "5", "3", "99", "", "7", "1", "4", "0", "8", "2"];
        for round in 0..400 {
            front.nodes.set("state", states[round * round % 101 % states.len()]);
            // Lets the backend take a turn.
            world.monitor().devices();
            if round == 200 {
                medium.resume();
            }
        }
        front.nodes.step(6, 6);
        assert_eq!(medium.contents(0, 4096), [1; 4096]);
        BlockFront::prepare(world, &front.guest, SIMPLE).connect().prove_alive();
    });
}

#[test]
fn a_storm_of_empty_signals_is_slowed_down() {
    with_bystander(|world| {
        let (mut front, _) = BlockFront::start(world, 1, SIMPLE);
        let (port, start) = (front.rings[0].port, Instant::now());
        wait_until("the signals to arrive", || {
            front.guest.signal(port);
            front.guest.signals(port).1 >= 40
        });
        // A slow machine can only make this longer.
        assert!(start.elapsed().as_millis() >= 200);
        front.prove_alive();
    });
}

#[test]
fn a_guest_destroyed_in_mid_io_releases_its_grants_and_its_image() {
    for nodes_vanish in [false, true] {
        with_bystander(|world| {
            let (mut front, medium) =
                BlockFront::start(world, 1, Shape { persistent: true, ..SIMPLE });
            front.prove_alive();
            medium.hold();
            front.begin_write(WRITE, 0, &[1; 4096]);
            await_held(&medium, &[Op::Write]);
            match nodes_vanish {
                true => world.store.remove("/local/domain/1"),
                false => world.store.set_running(1, false),
            }
            assert!(!front.guest.is_untouched() && !is_released(&medium));
            medium.resume();
            world.store.await_value(&front.nodes.back, None);
            assert!(front.guest.is_untouched() && is_released(&medium));
            medium.cut_power();
            assert_eq!(medium.contents(0, 4096), [1; 4096]);
        });
    }
}
