//! What needs a TAP, and so root: `tools/rigs/net/run` runs these.

use std::path::PathBuf;

use ldoms_vio::mock::eventually;
use ldoms_vnet::{DropReason, ShareAccess};
use nix::sched::{CloneFlags, unshare};

use crate::bed::{Bed, frame, mac};
use crate::raw::{Raw, usual_attributes};

const RECEIVE_ONLY: ShareAccess = ShareAccess { transmit: false, receive: true };

/// Gives this thread, and all that it starts, a network of its own.
fn isolate() {
    unshare(CloneFlags::CLONE_NEWNET).expect("this test needs root");
}

fn ip(arguments: &str) {
    assert!(
        std::process::Command::new("ip").args(arguments.split(' ')).status().unwrap().success()
    );
}

fn hybrid_port() -> (Bed, PathBuf) {
    isolate();
    let bed = Bed::with(|switch| switch.uplink = "up0".parse().ok());
    let port = bed.port_with(|port| port.hybrid = "share0".parse().ok());
    (bed, port)
}

fn set_share(bed: &Bed, port: &std::path::Path, access: Option<ShareAccess>) {
    let port = port.to_owned();
    assert_eq!(bed.switch.call(move |switch| switch.set_share(&port, access)), Some(true));
}

#[test]
#[ignore = "needs root"]
fn a_share_is_added_modified_deleted_and_released() {
    let (bed, port) = hybrid_port();
    let mut raw = Raw::client(&bed, &port, 3);
    raw.expect("01010006 10010000 00000001 0000020000000001 0000000000000001");
    raw.send("01020006 10010000 00000001");
    set_share(&bed, &port, Some(RECEIVE_ONLY));
    raw.expect("01010006 10040000 00000002 0000020000000001 0000000000000001 0000000000000001");
    raw.send("01020006 10040000 00000002");
    bed.wait(&port, |status| status.share == Some(RECEIVE_ONLY));
    set_share(&bed, &port, None);
    raw.expect("01010006 10020000 00000003 0000020000000001 0000000000000001");
    raw.send("01020006 10020000 00000003");

    set_share(&bed, &port, Some(ShareAccess::FULL));
    raw.expect("01010006 10010000 00000004 0000020000000001 0000000000000002");
    raw.send("01020006 10010000 00000004");
    raw.send("01010006 10030000 00000063 0000020000000001 0000000000000002");
    raw.expect("01020006 10030000 00000063 0000000000000000");
    raw.sync();
    assert_eq!(bed.status(&port).share, None);
}

#[test]
#[ignore = "needs root"]
fn no_share_is_offered_before_1_3_and_one_that_is_kept_resets_the_port() {
    let (bed, port) = hybrid_port();
    let mut raw = Raw::client(&bed, &port, 2);
    raw.sync();
    raw.open(3, &usual_attributes(3));
    raw.receive("01010006");
    raw.send("01020006 10010000 00000001");
    ip("link set share0 down");
    raw.expect("01010006 10020000 00000002 0000020000000001 0000000000000001");
    raw.send("01040006 10020000 00000002 0000000000000001");
    raw.await_new_link();
}

#[test]
#[ignore = "needs root"]
fn the_client_sends_through_its_share_only_while_it_may() {
    let (bed, port) = hybrid_port();
    let station = bed.join(&port, 1, |_| {});
    let other = bed.station(2);
    station.wait(|client| client.share() == Some(ShareAccess::FULL));
    // No bridge joins the share to the uplink, so what takes the share never arrives.
    station.send(&frame(mac(2), mac(1), 60, 0));
    set_share(&bed, &port, Some(RECEIVE_ONLY));
    station.wait(|client| client.share() == Some(RECEIVE_ONLY));
    station.reaches(&other);

    set_share(&bed, &port, Some(ShareAccess::FULL));
    bed.wait(&port, |status| status.share == Some(ShareAccess::FULL));
    station.call(|client| client.release_share());
    bed.wait(&port, |status| status.share.is_none());
    station.reaches(&other);
}

#[test]
#[ignore = "needs root"]
fn the_client_takes_either_answer_to_a_release() {
    use std::os::fd::AsFd;

    // The switch lends the TAP to one raw peer, which passes it on to our client.
    let (bed, port) = hybrid_port();
    let mut lender = Raw::client(&bed, &port, 6);
    lender.receive("01010006");
    let tap = lender.peer.channel.memory_mut().endpoint_mut().claim(1).unwrap();
    let (mut raw, station, _folder) = Raw::accept(|_| {});
    raw.open(6, &usual_attributes(6));
    for (id, answer, status) in [(1, "04", 1), (2, "02", 0)] {
        raw.peer.channel.memory_mut().endpoint_mut().lend(7, tap.as_fd()).unwrap();
        raw.send("01010006 10010000 00000009 0000020000000002 0000000000000007");
        raw.expect("01020006 10010000 00000009 0000000000000000");
        station.call(|client| client.release_share());
        raw.expect(&format!("01010006 10030000 {id:08x} 0000020000000002 0000000000000007"));
        raw.send(&format!("01{answer}0006 10030000 {id:08x} {status:016x}"));
        raw.sync();
        assert_eq!(station.call(|client| client.share()), None);
    }
}

#[test]
#[ignore = "needs root"]
fn the_physical_link_is_reported_to_those_who_ask() {
    isolate();
    let bed = Bed::with(|switch| switch.physical_link = "lo".parse().ok());
    let (mut asking, mut silent) = (Raw::connect(&bed.port()), Raw::connect(&bed.port()));
    let [_, ack] = asking.open(5, "04010000 01000000 0000020000000002 00000000000005ee");
    silent.open(5, &usual_attributes(5));
    assert_eq!(ack[12], 2);
    asking.expect("01010103 00000001");
    ip("link set lo up");
    asking.expect("01010103 00000002");
    ip("link set lo down");
    asking.expect("01010103 00000001");
    silent.sync();
}

#[test]
#[ignore = "needs root"]
fn the_ports_outlive_the_uplink() {
    isolate();
    let bed = Bed::with(|switch| switch.uplink = "up0".parse().ok());
    let [a, b] = [1, 2].map(|number| bed.station(number));
    ip("link delete up0");
    eventually(|| bed.switch.call(|switch| switch.uplink_counters().is_none().then_some(()))?);
    a.send(&frame(mac(9), mac(1), 60, 0));
    a.reaches(&b);
    assert_eq!(bed.status(&a.port).counters.received.dropped(DropReason::NoDestination), 1);
}
