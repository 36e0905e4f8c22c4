//! Ports that misbehave lose only their own frames.

use ldoms_hv::Rights;
use ldoms_vio::mock::{eventually, hex};
use ldoms_vnet::DropReason::{Congested, Malformed, Oversize, Runt};
use proptest::prelude::*;

use crate::bed::{Bed, frame, mac};
use crate::raw::{
    DONE, RAW, READY, Raw, cookie_at, cookie_text, number, raw_and_station, usual_attributes,
};

const IN_BAND: &str = "02010000 00010000 0000020000000001 00000000000005ee";
const PACKETS: &str = "01010000 00010000 0000020000000001 00000000000005ee";

fn open_without_rings(raw: &mut Raw, attributes: &str) {
    raw.versions(6);
    raw.attributes(attributes);
    raw.rdx();
}

#[test]
fn a_port_that_stops_reading_loses_only_its_own_frames() {
    let openings: [fn(&mut Raw); 4] = [
        |raw| _ = raw.open(6, &usual_attributes(6)),
        |raw| {
            raw.open_with_receive_rings();
            raw.rdx();
        },
        |raw| open_without_rings(raw, IN_BAND),
        |raw| open_without_rings(raw, PACKETS),
    ];
    for open in openings {
        let bed = Bed::new();
        let (port, a, b) = (bed.port(), bed.station(2), bed.station(3));
        let mut stuck = Raw::connect(&port);
        open(&mut stuck);
        stuck.sync();
        for round in 0..15 {
            let frames = |to| (0..100).map(move |seed| frame(to, mac(2), 200, round * 100 + seed));
            a.send_all(frames(RAW).zip(frames(b.address)).flat_map(<[_; 2]>::from));
            assert!(frames(b.address).all(|frame| b.receive() == frame));
        }
        let sent = bed.status(&port).counters.sent;
        assert!(
            sent.dropped(Congested) > 0 && sent.frames + sent.dropped(Congested) == 1500,
            "{sent}"
        );
        assert_eq!(bed.status(&b.port).counters.sent.drops().count(), 0);
    }
}

#[test]
fn bad_descriptors_are_counted_and_finished_and_the_next_frame_passes() {
    let bed = Bed::new();
    let (mut raw, port, station) = raw_and_station(&bed, 8);
    let good = frame(mac(2), RAW, 1514, 0);
    let buffer = raw.store(0, &good);
    let (cookie, short) = (cookie_text(buffer), cookie_text(buffer.part(0, 64)));
    let bad = [
        format!("00000000 00000001 {cookie}"),
        format!("0000003b 00000001 {cookie}"),
        format!("000005ef 00000001 {cookie}"),
        format!("ffffffff 00000001 {cookie}"),
        // A large send that was not agreed.
        format!("00000700 00000001 {cookie} {:032x} 080005b4", 0),
        format!("00000064 00000000 {cookie}"),
        format!("00000064 00000003 {cookie}"),
        format!("00000064 00000001 {short}"),
        "00000064 00000001 0000000003000000 0000000000000800".into(),
        "00000064 00000001 fffffffffffffff8 ffffffffffffffff".into(),
    ];
    bad.iter().enumerate().for_each(|(index, body)| raw.describe(index, body));
    raw.publish(bad.len(), &good);
    raw.trigger(0);
    raw.expect_stopped(0, bad.len());
    assert!((0..=bad.len()).all(|index| raw.state(index) == DONE));
    assert_eq!(station.receive(), good);
    let drops: Vec<_> = bed.status(&port).counters.received.drops().collect();
    assert_eq!(drops, [(Runt, 2), (Oversize, 3), (Malformed, 5)]);
}

#[test]
fn bad_packets_and_messages_of_other_modes_are_counted() {
    let bed = Bed::new();
    let (port, station) = (bed.port(), bed.station(2));
    let mut raw = Raw::connect(&port);
    open_without_rings(&mut raw, PACKETS);
    let frame = frame(mac(2), RAW, 60_000, 0);
    for len in [0, 59, 1519, 60_000, 60] {
        raw.peer.send(&[&hex("02010040 00001001 0000000000000001"), &frame[..len]].concat());
    }
    raw.send("02010041");
    raw.sync();
    assert_eq!(station.receive(), frame[..60]);
    let drops: Vec<_> = bed.status(&port).counters.received.drops().collect();
    assert_eq!(drops, [(Runt, 2), (Oversize, 2), (Malformed, 1)]);
}

#[test]
fn offsets_in_receive_rings_are_not_trusted() {
    let bed = Bed::new();
    let (port, station) = (bed.port(), bed.station(2));
    let mut raw = Raw::connect(&port);
    let (ring, _area) = raw.open_with_receive_rings();
    raw.rdx();
    raw.write_their_descriptor(0, 0, &hex("02000000 0000003c 0000000000000606"));
    raw.trigger(0);
    raw.expect_stopped(0xffff_ffff, 0);
    assert_eq!(raw.their_descriptor(0), hex("04000000 0000003c 0000000000000006"));

    for (count, offset) in [(1, "000000000003ffc5"), (2, "ffffffffffffffe0")] {
        ring.region().write(8, &hex(offset)).unwrap();
        station.send(&frame(RAW, mac(2), 60, 0));
        bed.wait(&port, |status| status.counters.sent.dropped(Malformed) == count);
    }
    assert_eq!(bed.status(&port).counters.received.dropped(Malformed), 1);
}

#[test]
fn requests_outside_the_ring_are_refused() {
    let bed = Bed::new();
    let (mut raw, _, _station) = raw_and_station(&bed, 6);
    for request in [
        "0000000000000002 00000000 ffffffff",
        "0000000000000001 00000080 ffffffff",
        "0000000000000001 00000000 00000080",
        "0000000000000001 00000000 00000003",
    ] {
        raw.send(&format!("02010042 0000000000000001 {request}"));
        raw.expect(&format!("02040042 0000000000000001 {request} 02"));
    }
}

#[test]
fn bad_attributes_are_refused_and_the_port_can_be_used_again() {
    let bed = Bed::new();
    let mut raw = Raw::connect(&bed.port());
    for (minor, attributes) in [
        (0, "03020000 00000000 0000020000000001 00000000000005ea"),
        (0, "03010000 00000000 0000000000000000 00000000000005ea"),
        (0, "03010000 00000000 0000010000000001 00000000000005ea"),
        (1, "04010000 00000000 0000020000000001 00000000000005ea"),
        (2, "04010000 00000000 0000020000000001 00000000000005ee"),
        (3, "04010000 00000000 0000020000000001 00000000000005ea"),
        (4, "04010000 00000000 0000020000000001 00000000000005e9"),
        (6, "04010000 00020000 0000020000000001 00000000000005ee"),
    ] {
        raw.versions(minor);
        raw.send(&format!("01010002 {attributes}"));
        raw.receive("01010002");
        // The reset that follows drops the NACK if this thread is slow to read it.
        assert!(raw.await_new_link().iter().all(|message| message[..4] == hex("01040002")));
    }
    raw.open(6, &usual_attributes(6));
    raw.sync();
}

#[test]
fn acks_do_not_pile_up_for_a_peer_that_reads_none() {
    const COUNT: usize = 20_000;
    let bed = Bed::new();
    let port = bed.port();
    let mut raw = Raw::connect(&port);
    raw.versions(6);
    raw.attributes(&usual_attributes(6));
    raw.rings(COUNT);
    raw.rdx();
    (0..COUNT).for_each(|index| raw.descriptor(index).write(0, &[READY, 1]).unwrap());
    raw.trigger(0);
    bed.wait(&port, |status| status.counters.received.dropped(Runt) == COUNT as u64);
    let active = std::iter::repeat_with(|| raw.receive("02020042")).take_while(|ack| ack[32] == 1);
    assert!(active.count() < 2000);
}

#[test]
fn a_large_send_is_cut_and_summed_for_a_port_that_lacks_offloads() {
    use smoltcp::wire::{Ipv4Packet, TcpPacket};

    let bed = Bed::new();
    let mut raw = Raw::connect(&bed.port());
    raw.open(8, "04010000 00010000 0000020000000001 00000000000005ee 0001ffff");
    let station = bed.join(&bed.port(), 2, |config| config.protocol = crate::bed::protocol(0));
    let data: Vec<u8> = (0..10_000).map(|index| (index % 251) as u8).collect();
    let headers = "000000000000 020000000002 020000000001 0800 45002738 00014000 40060000 0a000001 \
                   0a000002 30390007 00000001 00000001 5018ffff 00000000";
    let buffer = raw.peer.export(16 << 10, Rights::READ);
    buffer.region().write(0, &[hex(headers), data.clone()].concat()).unwrap();
    raw.describe(
        0,
        &format!("00002746 00000001 {} {:032x} 0e0005b4", cookie_text(buffer.cookie()), 0),
    );
    raw.trigger(0);
    for part in data.chunks(1460) {
        let segment = station.receive();
        let ip = Ipv4Packet::new_checked(&segment[14..]).unwrap();
        let tcp = TcpPacket::new_checked(ip.payload()).unwrap();
        assert!(
            ip.verify_checksum()
                && tcp.verify_checksum(&ip.src_addr().into(), &ip.dst_addr().into())
        );
        assert_eq!(tcp.payload(), part);
    }
}

/// Mostly zeros and small numbers, which get past more checks than noise does.
fn plausible_bytes(len: usize) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(
        prop_oneof![6 => Just(0), 3 => 0..5u8, 1 => any::<u8>(), 1 => Just(0xff)],
        0..len,
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn nonsense_in_messages_and_rings_disturbs_no_other_port(
        receive_rings: bool,
        steps in prop::collection::vec((0..9usize, 0..3u8, plausible_bytes(64), 0..4usize, plausible_bytes(16)), 1..60),
    ) {
        const TAGS: [[u8; 3]; 9] = [
            [2, 0, 0x42], [2, 0, 0x42], [2, 0, 0x42], [2, 0, 0x41], [2, 0, 0x40], [1, 1, 1], [1, 1, 3], [1, 0, 6], [4, 0, 1],
        ];
        let bed = Bed::new();
        let (port, a, b) = (bed.port(), bed.station(2), bed.station(3));
        let mut raw = Raw::connect(&port);
        let ring = if receive_rings {
            let (ring, _) = raw.open_with_receive_rings();
            raw.rdx();
            ring
        } else {
            raw.open(8, &usual_attributes(8));
            raw.ring().clone()
        };
        let (theirs, size) = (cookie_at(&raw.registration, 32), number(&raw.registration[20..24]) as usize);
        for (tag, subtype, mut body, index, scribble) in steps {
            a.send(&frame(RAW, a.address, 60, 0));
            ring.region().write(index * size + 1, &scribble).unwrap();
            ring.region().store(index * size, READY).unwrap();
            raw.write(theirs, index * size, &scribble);
            raw.trigger(index);
            // A message that is cut short resets the port, which would end the test early.
            body.resize(body.len().max(32), 0);
            let [kind, high, low] = TAGS[tag];
            raw.peer.send(&[&[kind, 1 << subtype, high, low, 0, 0, 0x10, 0x01], &body[..]].concat());
        }
        raw.send("01010006 ff000000 7777777b");
        eventually(|| raw.peer.try_receive().filter(|reply| reply.get(12..16) == Some(b"www{")));
        a.reaches(&b);
    }
}
