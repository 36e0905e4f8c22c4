//! Who gets which frame.

use ldoms_vio::mock::eventually;
use ldoms_vnet::{ClientConfig, DropReason, MacAddress, Mtu, NeighbourConfig, PortConfig, VlanId};

use crate::bed::{Bed, SWITCH, Station, frame, mac, protocol, tagged};

const GROUP: MacAddress = MacAddress::new([0x33, 0x33, 0, 0, 0, 1]);

fn vlan(id: u16) -> VlanId {
    VlanId::new(id).unwrap()
}

fn in_vlans(bed: &Bed, number: u8, pvid: Option<u16>, vids: &[u16]) -> Station {
    let port = bed.port_with(|port| {
        port.vlans.pvid = pvid.map(vlan);
        port.vlans.vids = vids.iter().copied().map(vlan).collect();
    });
    bed.join(&port, number, |_| {})
}

#[test]
fn unicast_goes_to_its_owner_and_broadcast_to_all_others() {
    let bed = Bed::new();
    let [a, b, c] = [1, 2, 3].map(|number| bed.station(number));
    let [to_b, to_nobody, to_itself, to_all] =
        [b.address, mac(9), a.address, MacAddress::BROADCAST].map(|to| frame(to, a.address, 60, 0));
    a.send_all([to_b.clone(), to_nobody, to_itself, to_all.clone()]);
    assert_eq!([b.receive(), b.receive(), c.receive()], [to_b, to_all.clone(), to_all]);
    b.reaches(&a);
    assert_eq!(bed.status(&a.port).counters.received.dropped(DropReason::NoDestination), 2);
}

#[test]
fn multicast_goes_to_subscribers_only() {
    let bed = Bed::new();
    let [a, b, c] = [1, 2, 3].map(|number| bed.station(number));
    let all = bed.join(&bed.port_with(|port| port.all_multicast = true), 4, |_| {});
    let to_group = frame(GROUP, a.address, 60, 0);
    b.call(|client| client.set_groups([GROUP]));
    bed.wait(&b.port, |status| status.groups == [GROUP]);
    a.send(&to_group);
    assert_eq!([b.receive(), all.receive()], [to_group.clone(), to_group.clone()]);

    b.call(|client| client.set_groups([]));
    bed.wait(&b.port, |status| status.groups.is_empty());
    a.send(&to_group);
    a.reaches(&b);
    a.reaches(&c);
}

#[test]
fn a_client_reconnects_and_joins_its_groups_again() {
    let mut bed = Bed::new();
    let [a, b] = [1, 2].map(|number| bed.station(number));
    let groups: Vec<_> = (1..=20).map(|last| MacAddress::new([1, 0, 0x5e, 0, 0, last])).collect();
    let wanted = groups.clone();
    b.call(|client| client.set_groups(wanted));

    bed.restart();
    b.wait(|client| !client.has_carrier());
    let ports = [bed.port(), bed.port()];
    bed.wait(&ports[1], |status| status.groups == groups);
    bed.wait(&ports[0], |status| status.agreement.is_some());
    a.reaches(&b);
}

#[test]
fn ports_come_and_go_while_others_run() {
    let bed = Bed::new();
    let [a, b, c] = [1, 2, 3].map(|number| bed.station(number));
    let port = b.port.clone();
    let removed = bed.switch.call(move |switch| [(); 2].map(|()| switch.remove_port(&port)));
    assert_eq!((removed, b.port.exists()), (Some([true, false]), false));
    b.wait(|client| !client.has_carrier());
    a.reaches(&c);
    a.reaches(&bed.station(2));
}

#[test]
fn frames_stay_in_their_vlan() {
    let bed = Bed::new();
    let (red, other_red) = (in_vlans(&bed, 1, Some(10), &[]), in_vlans(&bed, 2, Some(10), &[]));
    let (blue, trunk) = (in_vlans(&bed, 3, Some(20), &[]), in_vlans(&bed, 4, None, &[10, 20]));
    let [to_all, to_blue] = [MacAddress::BROADCAST, mac(3)].map(|to| frame(to, mac(1), 1514, 0));
    let short = frame(mac(3), mac(1), 60, 0);
    let hopping = [tagged(&short, 20), tagged(&tagged(&short, 20), 10)];
    red.send_all([to_blue].into_iter().chain(hopping).chain([to_all.clone()]));
    assert_eq!([other_red.receive(), trunk.receive()], [to_all.clone(), tagged(&to_all, 10)]);

    let from_trunk = frame(mac(3), mac(4), 60, 0);
    trunk.send_all([from_trunk.clone(), tagged(&from_trunk, 10), tagged(&from_trunk, 30)]);
    let allowed = frame(mac(3), mac(4), 60, 1);
    trunk.send(&tagged(&allowed, 20));
    assert_eq!(blue.receive(), allowed);
    let [red, blue, trunk] = [red, blue, trunk].map(|station| bed.status(&station.port).counters);
    let drops = [red.received, blue.sent, trunk.received].map(|way| way.dropped(DropReason::Vlan));
    assert_eq!(drops, [1, 4, 1]);
}

#[test]
fn a_double_tag_does_not_hop_from_a_shared_untagged_vlan() {
    let bed = Bed::new();
    let (guest, victim) = (bed.station(1), in_vlans(&bed, 2, None, &[30]));
    let inner = tagged(&frame(mac(2), mac(1), 60, 0), 30);
    guest.send_all([tagged(&inner, 1), tagged(&inner, 0), inner]);
    guest.reaches(&victim);
}

#[test]
fn the_switch_tags_for_a_client_that_cannot_and_the_default_vlan_can_move() {
    let bed = Bed::with(|switch| switch.default_vlan = vlan(7));
    let old = bed.join(&bed.port(), 1, |config| config.protocol = protocol(0));
    let trunk = in_vlans(&bed, 2, Some(1), &[7]);
    let (there, back) = (frame(mac(2), mac(1), 1514, 0), frame(mac(1), mac(2), 1514, 0));
    old.send(&there);
    assert_eq!(trunk.receive(), tagged(&there, 7));
    trunk.send_all([frame(mac(1), mac(2), 60, 1), tagged(&back, 7)]);
    assert_eq!(old.receive(), back);
}

#[test]
fn a_frame_over_the_receivers_mtu_is_dropped() {
    let jumbo = Mtu::new(9000).unwrap();
    let bed = Bed::with(|switch| switch.mtu = jumbo);
    let a = bed.join(&bed.port(), 1, |config| config.mtu = jumbo);
    let port = bed.port_with(|port| port.mtu = Some(Mtu::STANDARD));
    let b = bed.join(&port, 2, |config| config.mtu = jumbo);
    a.send(&frame(b.address, a.address, 1519, 0));
    a.reaches(&b);
    assert_eq!(bed.status(&port).counters.sent.dropped(DropReason::Oversize), 1);
}

#[test]
fn no_port_takes_or_uses_anothers_address() {
    let bed = Bed::new();
    bed.port_with(|port| port.address = Some(mac(7)));
    let [a, b] = [1, 2].map(|number| bed.station(number));
    for taken in [1, 7, 0xff] {
        let failure = Station::start(&bed.port(), taken, |_| {}).failure();
        assert!(failure.contains(&format!("is {} another port's", mac(taken))), "{failure}");
        let configure = |port: &mut PortConfig| port.alternate_addresses = vec![mac(taken)];
        assert!(bed.try_port(configure).unwrap_err().to_string().contains("already in use"));
    }
    b.send_all([a.address, mac(7), SWITCH].map(|from| frame(a.address, from, 60, 0)));
    b.send(&frame(a.address, GROUP, 60, 0));
    b.reaches(&a);
    let drops: Vec<_> = bed.status(&b.port).counters.received.drops().collect();
    assert_eq!(drops, [(DropReason::Malformed, 1), (DropReason::Spoofed, 3)]);
}

#[test]
fn anti_spoofing_allows_only_the_ports_own_addresses() {
    let bed = Bed::new();
    let port = bed.port_with(|port| {
        (port.address, port.alternate_addresses) = (Some(mac(1)), vec![mac(11)]);
        port.anti_spoofing = true;
    });
    let (strict, free) = (bed.join(&port, 1, |_| {}), bed.station(2));
    let [forged, alternate] = [12, 11].map(|from| frame(free.address, mac(from), 60, 0));
    strict.send_all([forged, alternate.clone()]);
    assert_eq!(free.receive(), alternate);
    let to_alternate = frame(mac(11), mac(13), 60, 0);
    free.send(&to_alternate);
    assert_eq!(strict.receive(), to_alternate);

    drop(strict);
    let impostor = bed.join(&port, 12, |_| {});
    impostor.send(&frame(free.address, mac(12), 60, 0));
    bed.wait(&port, |status| status.counters.received.dropped(DropReason::Spoofed) == 2);
}

#[test]
fn a_capped_sender_waits_and_loses_nothing() {
    let bed = Bed::new();
    let port = bed.port_with(|port| port.bandwidth = "10M".parse().ok());
    let (a, b) = (bed.join(&port, 1, |_| {}), bed.station(2));
    let frames: Vec<_> = (0..300).map(|seed| frame(b.address, a.address, 1250, seed)).collect();
    let start = std::time::Instant::now();
    a.send_all(frames.clone());
    assert!(frames.iter().all(|frame| b.receive() == *frame));
    // Each takes a millisecond at this rate, and 51 may go at once. No load makes that faster.
    assert!(start.elapsed().as_millis() >= 240);
}

#[test]
fn a_direct_channel_carries_unicast_and_the_switch_takes_over_while_it_is_down() {
    let bed = Bed::new();
    let direct = bed.path();
    let neighbour = |number, listen| {
        let mut neighbour = NeighbourConfig::new(&direct, mac(number));
        neighbour.listen = listen;
        move |config: &mut ClientConfig| config.neighbours.push(neighbour)
    };
    let direct_is_up = |station: &Station| {
        station.call(|client| client.channels().nth(1).unwrap().agreement.is_some())
    };
    let (a, port_b) = (bed.join(&bed.port(), 1, neighbour(2, None)), bed.port());
    let through_switch = || bed.status(&a.port).counters.received.frames;

    for (round, expected) in [(0, 1), (1, 3)] {
        let b = bed.join(&port_b, 2, neighbour(1, Some(0o600)));
        eventually(|| (direct_is_up(&a) && direct_is_up(&b)).then_some(()));
        a.reaches(&b);
        b.reaches(&a);
        let to_all = frame(MacAddress::BROADCAST, a.address, 60, round);
        a.send(&to_all);
        assert_eq!((b.receive(), through_switch()), (to_all, expected));

        drop(b);
        eventually(|| (!direct_is_up(&a)).then_some(()));
        a.reaches(&bed.join(&port_b, 2, |_| {}));
        assert_eq!(through_switch(), expected + 1);
    }
}
