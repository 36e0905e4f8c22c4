//! How block devices come, go and outlive the backend.

use std::io::ErrorKind;
use std::time::Duration;

use ldoms_vdisk::Op;
use ldoms_vdisk::mock::Mock;

use super::frontend::{BlockFront, Nodes, SIMPLE, Shape, WRITE};
use super::{SIZE, Toolstack, World, await_held, is_released, plain, wait_until};

#[test]
fn each_side_owns_its_directory_and_the_other_may_read_it() {
    let world = World::new();
    let (front, _) = BlockFront::start(&world, 3, SIMPLE);
    assert_eq!(world.store.permissions(&front.nodes.front), "n3 r0");
    assert_eq!(world.store.permissions(&front.nodes.back), "n0 r3");
    let found = ["guest-3", "3", "4", "guest"].map(|name| world.toolstack().find_domain(name).ok());
    assert_eq!(found, [Some(3), Some(3), None, None]);
}

#[test]
fn a_frontend_may_skip_states_and_number_its_only_ring_page() {
    let world = World::new();
    let guest = world.guest(1);
    world.attach(&guest, "xvda", &plain("disk"));
    let mut front = BlockFront::prepare(&world, &guest, SIMPLE);
    world.store.remove(&format!("{}/ring-ref", front.nodes.front));
    front.nodes.set("ring-page-order", 0);
    front.nodes.set("ring-ref0", front.rings[0].pages[0]);
    front.nodes.step(4, 4);
    front.prove_alive();
    front.nodes.step(6, 6);
    assert!(guest.is_untouched());
}

#[test]
fn an_unplugged_disk_is_served_until_the_guest_has_closed_it() {
    let world = World::new();
    for _ in 0..3 {
        let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
        let detach = world.begin_detach(&front.guest, "xvda");
        front.nodes.expect("state", "5");
        front.nodes.set("state", 5);
        assert_eq!(front.write(0, &[1; 4096]), 0);
        front.nodes.set("state", 6);
        detach.join().unwrap().unwrap();
        assert!(front.guest.is_untouched() && is_released(&medium));
        assert_eq!(
            [&front.nodes.front, &front.nodes.back].map(|it| world.store.get(it)),
            [None, None]
        );
        medium.cut_power();
        assert_eq!(medium.contents(0, 4096), [1; 4096]);
    }
}

#[test]
fn a_guest_that_does_not_let_go_keeps_its_disk_until_force_is_used() {
    let (world, xvda) = (World::new(), "xvda".parse().unwrap());
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    let mut hasty = Toolstack::on(world.store.connect(), Duration::ZERO);
    assert_eq!(hasty.detach(1, xvda, false).unwrap_err().kind(), ErrorKind::TimedOut);
    front.prove_alive();
    hasty.detach(1, xvda, true).unwrap();
    wait_until("the release", || front.guest.is_untouched() && is_released(&medium));
}

#[test]
fn a_kernel_reopens_the_disk_in_another_shape_than_its_boot_loader() {
    let world = World::new();
    let large = Shape { queues: 2, pages: 2, persistent: true, ..SIMPLE };
    let (mut front, _) = BlockFront::start(&world, 1, large);
    front.prove_alive();
    front.nodes.step(5, 5);
    front.nodes.step(6, 6);
    assert!(front.guest.is_untouched());
    let mut front =
        BlockFront::prepare(&world, &front.guest, Shape { wide: false, ..SIMPLE }).connect();
    front.prove_alive();
    // After a crash, kexec closes nothing.
    BlockFront::prepare(&world, &front.guest, large).connect().prove_alive();
}

#[test]
fn a_restart_answers_what_it_took_and_the_next_backend_takes_the_rest() {
    let mut world = World::new();
    let (mut front, medium) =
        BlockFront::start(&world, 1, Shape { persistent: true, pages: 2, ..SIMPLE });
    medium.hold();
    front.begin_write(WRITE, 0, &[1; 4096]);
    await_held(&medium, &[Op::Write]);
    world.request_stop();
    medium.resume();
    world.stop();
    assert!(front.guest.is_untouched() && is_released(&medium));
    assert_eq!((front.response(0), front.nodes.get("state")), ((0, WRITE, 0), "4".into()));

    front.begin_write(WRITE, 8, &[2; 4096]);
    // The next backend must honour what this one offered.
    world.config.max_ring_order = 0;
    world.start();
    assert_eq!(front.response(0), (8, WRITE, 0));
    medium.cut_power();
    assert_eq!(medium.contents(0, 4096), [1; 4096]);
    front.prove_alive();
}

#[test]
fn after_a_restart_a_missing_store_is_awaited_and_another_medium_is_refused() {
    let mut world = World::new();
    let (mut patient, medium) = BlockFront::start(&world, 1, SIMPLE);
    let (cheated, _) = BlockFront::start(&world, 2, SIMPLE);
    world.stop();
    world.media.lock().unwrap().clear();
    world.add_medium("disk-2", Mock::new(SIZE));
    world.start();
    cheated.nodes.expect("state", "6");
    assert!(cheated.nodes.get("error").contains("is not the medium"));
    world.add_medium("disk-1", medium);
    patient.prove_alive();
}

#[test]
fn an_attachment_that_fails_says_why_and_leaves_nothing() {
    let mut world = World::new();
    let (mut front, _) = BlockFront::start(&world, 1, SIMPLE);
    let mut huge = plain("disk-1");
    huge.options.block_size = Some(8192);
    let cases = [
        ("xvda", plain("disk-1"), "has xvda already"),
        ("xvdb", plain("missing"), "no such medium"),
        ("xvdb", huge, "use 4096 or less"),
        ("0:0:0:0", plain("missing"), "no such medium"),
    ];
    for (address, disk, reason) in cases {
        let error = world.toolstack().attach(1, address.parse().unwrap(), &disk).unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
    }
    front.prove_alive();
    world.stop();
    let mut hasty = Toolstack::on(world.store.connect(), Duration::ZERO);
    let error = hasty.attach(1, "xvdb".parse().unwrap(), &plain("disk-1")).unwrap_err();
    assert!(error.to_string().contains("vio-bridge xen serve"), "{error}");
    for left in ["vbd/51728", "vscsi/0"] {
        assert_eq!(world.store.get(&format!("/local/domain/1/device/{left}")), None);
    }
}

#[test]
fn of_the_disks_that_xl_makes_only_those_with_our_script_are_served() {
    let world = World::new();
    let medium = world.add_medium("disk", Mock::new(SIZE));
    let hand_over = |id: u16, kind, script| {
        let guest = world.guest(id);
        let back = format!("/local/domain/0/backend/{kind}/{id}/51712");
        let (front, id) = (format!("/local/domain/{id}/device/vbd/51712"), id.to_string());
        world.store.set_all(&front, &[("backend", &back), ("state", "1")]);
        let ends = [("frontend", &*front), ("frontend-id", &id), ("online", "1"), ("state", "1")];
        let disk =
            [("params", "aio:disk"), ("mode", "w"), ("script", script), ("discard-enable", "0")];
        world.store.set_all(&back, &[ends, disk].concat());
        Nodes::of(&world, &guest, "vbd/51712")
    };
    let others =
        [hand_over(2, "vbd3", "/etc/xen/scripts/block-tap"), hand_over(3, "vbd", "block-vio")];
    let nodes = hand_over(1, "vbd3", "/etc/xen/scripts/block-vio");

    let front = BlockFront::prepare(&world, &world.guest(1), SIMPLE);
    nodes.set("state", 3);
    let initialised = || world.monitor().devices()[0].frontend_state.to_string() == "initialised";
    wait_until("the backend to see the frontend", initialised);
    assert_eq!(["state", "feature-discard"].map(|node| nodes.get(node)), ["2", "0"]);
    world.store.set_all(&nodes.back, &[("hotplug-status", "connected")]);
    front.connect().prove_alive();

    world.store.set_all(&nodes.back, &[("online", "0"), ("state", "5")]);
    nodes.step(6, 6);
    assert!(is_released(&medium));
    assert_eq!(others.map(|nodes| nodes.get("state")), ["1", "1"]);
}

#[test]
fn losing_xenstore_ends_the_backend_with_the_stores_flushed() {
    let mut world = World::new();
    let (mut front, medium) = BlockFront::start(&world, 1, SIMPLE);
    assert_eq!(front.write(0, &[1; 4096]), 0);
    world.store.hang_up();
    assert!(world.join().unwrap_err().to_string().contains("check xenstored"));
    medium.cut_power();
    assert!(medium.contents(0, 4096) == [1; 4096] && front.guest.is_untouched());
}
