//! The switch against the ways in which real peers depart from the VIO specification.
//! `client.rs` has those that only a client meets.

use ldoms_hv::Rights;
use ldoms_vio::mock::{hex, hex56};
use ldoms_vnet::{MacAddress, Mode, Mtu};

use crate::bed::{Bed, frame, mac};
use crate::raw::{
    DONE, FREE, IDENT, RAW, READY, Raw, cookie_at, cookie_text, number, raw_and_station,
    usual_attributes,
};

fn outgoing(seed: usize) -> Vec<u8> {
    frame(mac(2), RAW, 100, seed)
}

fn incoming(seed: usize) -> Vec<u8> {
    frame(RAW, mac(2), 100, seed)
}

/// What OpenBoot sent during `boot net`, byte for byte. It never acknowledges the attributes.
#[test]
fn openboot_gets_its_rarp_frame_to_another_port() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    let rarp = hex("ffffffffffff0200000000018035000108000604000302000000000100000000020000000001\
                    ffffffff000000000000");
    let buffer = raw.peer.export(4096, Rights::READ_WRITE);
    buffer.region().write(0, &rarp).unwrap();

    raw.peer.send(&hex56("0101000100001001 0001000001000000"));
    raw.expect("01010001 00010000 02");
    raw.expect("01020001 00010000 02");
    raw.peer.send(&hex56("0101000200001001 0201000100000000 0000020000000001 00000000000005ea"));
    raw.peer.send(&hex56("0102000100001001 0001000001000000"));
    raw.expect("01010002 03010000 00000000 00000200000000ff 00000000000005ea");
    raw.expect("01020002 02010000 00000000 0000020000000001 00000000000005ea");
    raw.peer.send(&hex56("0101000500001001"));
    raw.expect("01010005");
    raw.expect("01020005");
    raw.peer.send(&hex56("0102000500001001"));
    for sequence in ["0000000000000001", "0000000000000002"] {
        let body = "0000000000000000 0000002a00000001 0000000000000000 0000000000000030";
        raw.peer.send(&hex(&format!("0201004100001001 {sequence} {body}")));
        raw.expect(&format!("02020041 {sequence} {body}."));
        assert_eq!(station.receive(), [&rarp[..42], &[0; 18]].concat());
    }

    station.send(&incoming(0));
    let reply = raw.receive("02010041");
    assert_eq!((reply.len(), &reply[24..32]), (64, &hex("00000064 00000001")[..]));
    assert_eq!(raw.read(cookie_at(&reply, 32), 0, 100), incoming(0));
}

#[test]
fn each_side_keeps_its_own_session_id_and_zero_is_one() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.sid = 0;
    raw.open(0, &usual_attributes(0));
    raw.sid = 5;
    raw.publish(1, &outgoing(1));
    raw.trigger(1);
    raw.sid = 0;
    raw.transmit(2, &outgoing(2));
    assert_eq!((station.receive(), raw.state(1)), (outgoing(2), READY));
}

#[test]
fn a_new_version_request_with_a_new_id_restarts_the_handshake_and_so_does_a_reset() {
    let bed = Bed::new();
    let (mut raw, port, station) = raw_and_station(&bed, 8);
    raw.send("01010101 0101 333300000001");
    raw.receive("01020101");
    raw.sid += 1;
    raw.open(6, &usual_attributes(6));
    raw.transmit(0, &outgoing(0));
    assert_eq!((station.receive(), bed.status(&port).groups), (outgoing(0), vec![]));

    raw.reset();
    raw.open(3, &usual_attributes(3));
    raw.transmit(0, &outgoing(1));
    assert_eq!(station.receive(), outgoing(1));
}

#[test]
fn the_switch_asks_before_it_answers_and_takes_either_order_and_an_early_ring() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.versions(6);
    let info = raw.receive("01010002");
    raw.echo(&info, 2);
    let shape = raw.export_ring(128, Rights::READ_WRITE);
    let ring = format!("{shape} 00010000 00000001 {}.", cookie_text(raw.ring().cookie()));
    raw.send(&format!("01010003 0000000000000000 {ring}"));
    raw.send(&format!("01010002 {}", usual_attributes(6)));
    raw.receive("01020002");
    raw.registration = raw.receive("01010003");
    raw.expect(&format!("01020003 0000000000000001 {ring}"));
    raw.acknowledge_ring(IDENT);
    raw.expect("01010005");
    raw.send("01020005");
    raw.send("01010005");
    raw.expect("01020005");
    raw.transmit(0, &outgoing(0));
    assert_eq!(station.receive(), outgoing(0));
}

#[test]
fn the_switch_waits_then_offers_the_agreed_version_and_lowers_a_minor_by_ack() {
    let bed = Bed::new();
    for (offered, agreed) in [("0000", "0000"), ("0004", "0004"), ("0063", "0008")] {
        let mut raw = Raw::connect(&bed.port());
        raw.send(&format!("01010001 0001{offered} 01"));
        raw.expect(&format!("01010001 0001{agreed} 02"));
        raw.expect(&format!("01020001 0001{agreed} 02"));
    }
}

#[test]
fn either_network_class_is_a_client_and_a_disk_is_not() {
    let bed = Bed::new();
    let mut raw = Raw::connect(&bed.port());
    raw.send("01010001 00010006 02");
    raw.expect("01010001 00010006 02");
    let mut disk = Raw::connect(&bed.port());
    disk.send("01010001 00010001 03");
    disk.expect("01040001 00010001 03");
}

#[test]
fn rubbish_in_unused_fields_is_neither_read_nor_echoed() {
    let bed = Bed::new();
    let mut raw = Raw::connect(&bed.port());
    let rubbish = |len| "a5".repeat(len);
    let body = format!("04010000 {} a5a5020000000001 00000000000005ee {}", rubbish(4), rubbish(24));
    let [info, ack] = raw.open(4, &body);
    assert_eq!(info[8..], hex56("04010000 00000000 00000200000000ff 00000000000005ee")[..48]);
    assert_eq!(ack[8..], hex56("04010000 00000000 0000020000000001 00000000000005ee")[..48]);
    raw.send(&format!("01010101 0101 333300000001 {}", rubbish(40)));
    raw.expect("01020101 0101 333300000001");
}

#[test]
fn the_transfer_mode_is_a_value_then_a_mask_and_has_packets_only_where_configured() {
    let bed = Bed::new();
    for (minor, theirs, priority, ours, packets) in [
        (1, 3, true, 3, false),
        (2, 4, false, 4, false),
        (2, 5, false, 4, false),
        (2, 4, true, 5, false),
        (2, 5, true, 5, true),
    ] {
        let port =
            bed.port_with(|port| port.priority_ethertypes.extend(priority.then_some(0x88b5)));
        let mut raw = Raw::connect(&port);
        let [info, ack] =
            raw.open(minor, &format!("{theirs:02x}{}", &usual_attributes(minor)[2..]));
        let agreed = bed.wait(&port, |status| status.agreement.is_some()).agreement.unwrap();
        assert_eq!((info[8], ack[8], agreed.priority_packets), (ours, theirs, packets));
        drop(raw);
        bed.wait(&port, |status| status.agreement.is_none());
    }
}

#[test]
fn any_ack_frequency_is_taken_and_zero_is_sent() {
    let bed = Bed::new();
    let attributes = "0401ffff 00000000 0000020000000001 00000000000005ee";
    let [info, ack] = Raw::connect(&bed.port()).open(3, attributes);
    assert_eq!([&info[10..12], &ack[10..12]], [[0, 0]; 2]);
}

#[test]
fn linux_gets_our_limits_in_the_info_and_one_mode_in_the_ack() {
    let bed = Bed::with(|switch| switch.mtu = Mtu::new(9000).unwrap());
    let port = bed.port();
    let mut raw = Raw::connect(&port);
    let [info, ack] = raw.open(8, "04010000 00010000 0000020000000001 0000000000010011 0001ffff");
    let limits = "000000000000233a 0001ffff";
    assert_eq!(info[8..36], hex(&format!("04010000 00050000 00000200000000ff {limits}")));
    assert_eq!(ack[8..36], hex(&format!("04010000 00010000 0000020000000001 {limits}")));
    let agreed = bed.wait(&port, |status| status.agreement.is_some()).agreement.unwrap();
    assert_eq!((agreed.mode, agreed.max_frame), (Mode::Dring, 9018));
}

#[test]
fn ring_options_are_not_read_before_1_6() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.versions(5);
    raw.attributes(&usual_attributes(5));
    let shape = raw.export_ring(128, Rights::READ_WRITE);
    raw.register(&format!("{shape} 00060000 00000001 {}", cookie_text(raw.ring().cookie())));
    raw.rdx();
    raw.transmit(0, &outgoing(0));
    assert_eq!((station.receive(), &raw.registration[24..26]), (outgoing(0), &[0, 1][..]));
}

#[test]
fn our_ring_has_the_usual_shape_and_the_peers_may_have_any() {
    for (minor, size, split) in [(6, "00000030", true), (7, "00000038", false)] {
        let bed = Bed::new();
        let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
        raw.versions(minor);
        raw.attributes(&usual_attributes(minor));
        let shape = raw.export_ring(100, Rights::READ_WRITE);
        // The first descriptor lies across the two cookies. OpenBSD's one is a page at address 0.
        let cookies = match split {
            true => "00000002 0000000000000000 0000000000000018 0000000000000018 0000000000001fe8",
            false => "00000001 0000000000000000 0000000000002000",
        };
        raw.register(&format!("{shape} 00010000 {cookies}"));
        raw.rdx();
        assert_eq!(raw.registration.len(), 48);
        assert_eq!(raw.registration[16..32], hex(&format!("00000400 {size} 00010000 00000001")));
        raw.transmit(0, &outgoing(0));
        assert_eq!(station.receive(), outgoing(0));
    }
}

#[test]
fn pages_that_cannot_be_mapped_are_copied() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.versions(8);
    raw.attributes(&usual_attributes(8));
    let shape = raw.export_ring(128, Rights::COPY_READ | Rights::COPY_WRITE);
    raw.register(&format!("{shape} 00010000 00000001 {}", cookie_text(raw.ring().cookie())));
    raw.rdx();
    raw.transmit(0, &outgoing(0));
    assert_eq!((station.receive(), raw.state(0)), (outgoing(0), DONE));
}

#[test]
fn requests_bear_whatever_ident_the_peer_gave() {
    for ident in ["0000000000000000", "ffffffffffffffff"] {
        let bed = Bed::new();
        let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
        raw.ident = ident;
        raw.open(0, &usual_attributes(0));
        raw.sync();
        station.send(&incoming(0));
        raw.expect(&format!("02010042 0000000000000001 {ident} 00000000 ffffffff"));
    }
}

#[test]
fn a_frame_has_its_pad_zeros_and_rounding_in_one_cookie_and_may_come_in_two() {
    let bed = Bed::new();
    let (mut raw, _, station) = raw_and_station(&bed, 0);
    station.send(&frame(RAW, mac(2), 1514, 0));
    raw.expect_trigger(1, 0);
    let first = cookie_at(&raw.await_ready(0), 16);
    raw.take(0);
    raw.say_stopped(0, 0);
    raw.sync();

    let short = frame(RAW, mac(2), 20, 0);
    station.send(&short);
    raw.expect_trigger(2, 1);
    let descriptor = raw.await_ready(1);
    let cookie = cookie_at(&descriptor, 16);
    assert_eq!(descriptor[..16], hex("0200000000000000 0000003c 00000001"));
    assert_eq!(
        (cookie.address(), cookie.size()),
        (first.address(), 72),
        "the buffer is used again"
    );
    assert_eq!(raw.read(cookie, 0, 72), [&[0; 6][..], &short, &[0; 46]].concat());

    let whole = raw.store(0, &outgoing(0));
    let [head, tail] = [whole.part(0, 40), whole.part(40, 72)].map(cookie_text);
    raw.describe(0, &format!("00000064 00000002 {head} {tail}"));
    raw.trigger(0);
    assert_eq!(station.receive(), outgoing(0));
}

#[test]
fn rdx_may_have_8_bytes_and_an_in_band_descriptor_48_or_64() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.versions(0);
    raw.attributes("02010000 00000000 0000020000000001 00000000000005ea");
    raw.send("01010005.");
    raw.expect("01010005");
    raw.expect("01020005");
    raw.send("01020005.");
    let buffer = raw.peer.export(104, Rights::READ);
    buffer.region().write(0, &outgoing(0)).unwrap();
    // OpenBSD counts from 0.
    for (sequence, second_cookie) in [(0, ""), (9, &"a5".repeat(16)[..])] {
        let cookie = cookie_text(buffer.cookie());
        let body =
            format!("{sequence:016x} 0000000000000007 00000064 00000001 {cookie} {second_cookie}.");
        raw.send(&format!("02010041 {body}"));
        raw.expect(&format!("02020041 {body}"));
        assert_eq!(station.receive(), outgoing(0));
    }
}

#[test]
fn early_data_waits_for_the_last_rdx_and_sequence_1_may_come_twice() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.versions(8);
    raw.attributes(&usual_attributes(8));
    raw.rings(128);
    raw.expect("01010005");
    raw.send("01020005");
    raw.send("01010101 0101 333300000001");
    raw.publish(0, &outgoing(0));
    raw.trigger(0);
    raw.send("01010005");
    raw.expect("01020005");
    raw.expect("01020101 0101 333300000001");
    raw.expect_stopped(0, 0);
    raw.sequence = 0;
    raw.transmit(1, &outgoing(1));
    assert_eq!([station.receive(), station.receive()], [outgoing(0), outgoing(1)]);
}

#[test]
fn priority_packets_and_ring_requests_share_one_count_from_1() {
    let bed = Bed::new();
    let mut raw = Raw::connect(&bed.port_with(|port| port.priority_ethertypes = vec![0x88b5]));
    raw.open(6, "05010000 00010000 0000020000000001 00000000000005ee");
    raw.sync();
    let (station, mut ordinary) = (bed.station(2), incoming(0));
    ordinary[13] = 0xb6;
    station.send(&ordinary);
    raw.expect_trigger(1, 0);
    station.send(&incoming(1));
    assert_eq!(raw.receive("02010040")[8..], [&hex("0000000000000002")[..], &incoming(1)].concat());
    raw.say_stopped(0, 0);
    raw.expect_trigger(3, 0);

    raw.peer.send(&[hex("02010040 00001001 0000000000000063"), outgoing(2)].concat());
    assert_eq!(station.receive(), outgoing(2));
    raw.sync();
}

#[test]
fn any_bit_asks_for_an_ack_and_we_ask_for_none() {
    let bed = Bed::new();
    let (mut raw, _, station) = raw_and_station(&bed, 6);
    for (index, request) in [0x80u8, 0x00, 0x01].into_iter().enumerate() {
        raw.descriptor(index).store(1, request).unwrap();
        raw.publish(index, &outgoing(index));
    }
    raw.trigger(0);
    raw.expect("02020042 0000000000000001 0000000000000001 00000000 00000000 01");
    raw.expect("02020042 0000000000000001 0000000000000001 00000000 00000002 01");
    raw.expect_stopped(0, 2);
    station.send(&incoming(0));
    assert_eq!(raw.await_ready(0)[1], 0);
}

#[test]
fn ready_becomes_done_and_any_other_state_ends_the_run() {
    let bed = Bed::new();
    let (mut raw, _, _station) = raw_and_station(&bed, 6);
    for (index, state) in [0, FREE, 3, DONE, 0xff].into_iter().enumerate() {
        raw.set_state(index + 1, state);
        raw.transmit(index, &outgoing(index));
        assert_eq!((raw.state(index), raw.state(index + 1)), (DONE, state));
    }
}

#[test]
fn an_empty_request_is_stopped_before_its_start_and_a_lap_is_acknowledged() {
    let bed = Bed::new();
    let (mut raw, _, _station) = raw_and_station(&bed, 6);
    raw.trigger(0);
    raw.expect_stopped(127, 127);
    (0..128).for_each(|index| raw.publish(index, &outgoing(index)));
    raw.trigger(5);
    raw.expect_stopped(5, 4);
}

/// The race: the receiver has given up just before a descriptor became READY.
#[test]
fn a_stop_of_any_form_restarts_the_peer_at_the_first_frame_that_it_left() {
    let bed = Bed::new();
    let (mut raw, _, station) = raw_and_station(&bed, 6);
    station.send(&incoming(0));
    raw.expect_trigger(1, 0);
    let stops = [
        "0202 00000000 00000000",
        "0204 00000001 ffffffff",
        "0202 7fffffff 00012345",
        "0202 ffffffff 00000000",
    ];
    for (index, stop) in stops.into_iter().enumerate() {
        assert_eq!(raw.take(index), incoming(index));
        station.send(&incoming(index + 1));
        raw.await_ready(index + 1);
        let (kind, range) = stop.split_at(4);
        raw.send(&format!("{kind}0042 00000000deadbeef {IDENT} {range} 02"));
        raw.expect_trigger(index as u64 + 2, index + 1);
    }
    raw.take(4);
    raw.say_stopped(4, 4);
    raw.say_stopped(4, 4);
    raw.sync();
}

#[test]
fn a_receive_ring_is_exported_free_rewritten_on_import_and_its_offsets_read_anew() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    let (ring, area) = raw.open_with_receive_rings();
    assert_eq!((raw.registration.len(), number(&raw.registration[20..26])), (72, 0x10_0004));
    assert_eq!(raw.their_descriptor(0), hex("01000000 00000000 0000000000000006"));
    assert!((0..128).all(|index| ring.region().load(index * 16) == Ok(DONE)));
    raw.rdx();
    raw.sync();

    ring.region().write(8, &hex("0000000000005006")).unwrap();
    station.send(&incoming(0));
    raw.expect_trigger(1, 0);
    assert_eq!(ring.region().get::<[u8; 8]>(0).unwrap()[..], hex("02000000 00000064"));
    assert_eq!(area.region().get::<[u8; 100]>(0x5006).unwrap()[..], incoming(0));

    ring.region().store(0, DONE).unwrap();
    station.send(&incoming(1));
    ldoms_vio::mock::eventually(|| (ring.region().load(16) == Ok(READY)).then_some(()));
    raw.say_stopped(u32::MAX, 0);
    raw.expect_trigger(2, 1);
}

#[test]
fn a_receive_ring_is_read_from_our_own_place_and_its_ack_has_no_start() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.open_with_receive_rings();
    (0..512).for_each(|index| raw.write_their_descriptor(index, 0, &[DONE]));
    raw.rdx();
    raw.write(cookie_at(&raw.registration, 56), 6, &outgoing(0));
    raw.write_their_descriptor(0, 0, &hex("02000000 00000064"));
    raw.sequence = 41;
    raw.trigger(99);
    raw.expect_stopped(0xffff_ffff, 0);
    assert_eq!((station.receive(), raw.their_descriptor(0)[0]), (outgoing(0), DONE));
}

#[test]
fn a_ring_may_be_unregistered_and_ours_never_is() {
    let bed = Bed::new();
    let (mut raw, port, _station) = raw_and_station(&bed, 6);
    raw.send("01010004 0000000000000001");
    raw.expect("01020004 0000000000000001");
    raw.publish(0, &outgoing(0));
    raw.trigger(0);
    raw.expect("02040042 0000000000000001 0000000000000001 00000000 ffffffff 02");
    bed.switch.call(move |switch| switch.remove_port(&port));
    assert_eq!(raw.peer.await_reset(), [[]; 0]);
}

#[test]
fn multicast_requests_get_the_specified_answers() {
    let bed = Bed::new();
    let (mut raw, port, _station) = raw_and_station(&bed, 6);
    for (request, answer) in [
        ("0100", "02"),
        ("0102 333300000001 333300000002", "02"),
        ("0101 333300000001", "04"),
        ("0101 020000000009", "04"),
        ("0001 333300000003", "04"),
        ("0701 333300000001", "02"),
        ("0108", "04"),
    ] {
        raw.send(&format!("01010101 {request}"));
        raw.expect(&format!("01{answer}0101 {request}"));
    }
    assert_eq!(bed.status(&port).groups, [MacAddress::new([0x33, 0x33, 0, 0, 0, 2])]);
}

#[test]
fn linux_gets_all_multicast_until_it_subscribes() {
    let bed = Bed::new();
    let (mut raw, station) = (Raw::connect(&bed.port()), bed.station(2));
    raw.open(8, "04010000 00010000 0000020000000001 0000000000010011");
    raw.sync();
    let to_group = frame(MacAddress::new([0x33, 0x33, 0, 0, 0, 1]), mac(2), 60, 0);
    station.send(&to_group);
    raw.expect_trigger(1, 0);
    assert_eq!(raw.take(0), to_group);
    raw.send("01010101 0101 333300000002");
    raw.receive("01020101");
    station.send_all([to_group, incoming(0)]);
    assert_eq!(raw.take(1), incoming(0));
}

#[test]
fn no_link_report_or_share_comes_unasked_and_shares_are_refused_with_status_1() {
    let bed = Bed::new();
    let mut raw = Raw::connect(&bed.port());
    let [_, ack] = raw.open(6, "04010000 01010000 0000020000000001 00000000000005ee");
    assert_eq!(ack[12], 3, "a switch that follows no link refuses");
    for subclass in 1..=5 {
        raw.send(&format!(
            "01010006 10{subclass:02x}0000 00000009 0000020000000001 0000000000000001"
        ));
        raw.expect(&format!("01040006 10{subclass:02x}0000 00000009 0000000000000001"));
    }
    raw.sync();
}
